"""mfgflow's random numbers and checkpoints, so that a test can take the batches that a run took."""

import struct
from dataclasses import dataclass

import numpy as np

WORD = 0xFFFFFFFF


@dataclass(frozen=True)
class Key:
    stream: int
    step: int = 0

    def words(self, block):
        """Philox4x32-10."""
        counter = [block & WORD, block >> 32 & WORD, self.step & WORD, self.step >> 32]
        key = [self.stream & WORD, self.stream >> 32]
        for _ in range(10):
            first, second = 0xD2511F53 * counter[0], 0xCD9E8D57 * counter[2]
            counter = [
                second >> 32 ^ counter[1] ^ key[0],
                second & WORD,
                first >> 32 ^ counter[3] ^ key[1],
                first & WORD,
            ]
            key = [key[0] + 0x9E3779B9 & WORD, key[1] + 0xBB67AE85 & WORD]
        return counter

    def child(self, index):
        low, high, *_ = self.words(~index)
        return Key(high << 32 | low)

    def purpose(self, name):
        return self.child(ord(name[0])).purpose(name[1:]) if name else self

    def at(self, step):
        return Key(self.stream, step)

    def uniform(self, *shape):
        count = int(np.prod(shape))
        words = np.array([self.words(block) for block in range(-(-count // 4))]).ravel()
        return unit(words[:count]).reshape(shape)

    def shuffled(self, index, count):
        bits = max(1, ((count - 1).bit_length() + 1) // 2)
        mask, value = (1 << bits) - 1, index % count
        while True:
            left, right = value >> bits, value & mask
            for key in self.words(index // count):
                mixed = (right ^ key) * 0x9E3779B1 & WORD
                mixed = (mixed ^ mixed >> 15) * 0x85EBCA6B & WORD
                left, right = right, left ^ (mixed ^ mixed >> 13) & mask
            if (value := left << bits | right) < count:
                return value


def unit(word):
    return ((word >> 9) + 0.5) / 2**23


def read_checkpoint(path):
    """Each entry's bytes, by its name."""
    contents, at, pieces = path.read_bytes()[:-4], 16, []
    while at < len(contents):
        (length,) = struct.unpack_from("<Q", contents, at)
        pieces.append(contents[at + 8 : at + 8 + length])
        at += 8 + length
    return {name.decode(): values for name, values in zip(pieces[::2], pieces[1::2], strict=True)}
