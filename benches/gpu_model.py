"""Estimates the hours of the CelebA job on an A100, with no GPU. docs/gpu.md has the method and its limits.

The real binary runs scripts/celeba.rhai at the paper's sizes on the CUDA stand-in, which computes nothing and
tallies every launch and product. Short runs give the cost of one more epoch and one more image.
"""

import argparse
import os
import shutil
import subprocess
import tempfile
from collections import defaultdict
from collections.abc import Callable
from math import prod
from pathlib import Path

import numpy as np
from common import ROOT, run
from PIL import Image

# FLOP/s of products with aligned operands. Unaligned ones get half on tensor cores.
RATES = {"f32": 17.5e12, "tf32": 110e12, "bf16": 220e12}
MEMORY_RATE, BUS_RATE = 1.35e12, 12e9
LAUNCH, WAIT = 3e-6, 10e-6

CELEBA_IMAGES, AUTOENCODER_EPOCHS, EPOCHS = 202_599, 50, 50
IMAGES = 640
SHORT_SOLVE = {"passes": 1, "particles": 1024, "flow_updates": 1, "start_updates": 1, "kl_warm_up_updates": 1}

Seconds = dict[str, float]
# A launch's arguments, word by word: a size, or None for a pointer or anything else. A null pointer is 0.
Words = list[int | None]


def size(words: Words, *places: int) -> int:
    return prod(words[place] or 0 for place in places)


def staged(words: Words) -> int:
    """The bytes of one pair in the operand that a kernel stages."""
    return 4 if words[-3] else 8


def finished(words: Words) -> int:
    """The bytes moved for one result: it is read too if there is no bias, and may have a slope."""
    return 4 + 4 * (words[-3] == 0) + 4 * (words[-2] != 0)


# The bytes of global memory that a launch moves, from the text of each kernel. A value that neighbouring
# threads share is counted once, since the cache serves the others.
BYTES: dict[str, Callable[[Words], float]] = {
    "winograd_input": lambda w: size(w, 0) * (4 * 8 + 16 * staged(w)),
    "winograd_gradient": lambda w: size(w, 0) * (4 * 8 + 16 * staged(w)),
    "winograd_weights": lambda w: size(w, 0) * (9 * 8 + 16 * staged(w)),
    "winograd_output": lambda w: size(w, 0) * (16 * 4 + 4 * finished(w)),
    "winograd_weight_gradient": lambda w: size(w, 0) * (16 * 4 * size(w, 5) + 9 * 8),
    "unfold": lambda w: size(w, 0) * (8 * size(w, 9, 9) + size(w, 7, 8) * staged(w)),
    "fold": lambda w: size(w, 0) * (4 * size(w, 7, 8) / size(w, 9, 9) + finished(w)),
    "stage": lambda w: size(w, 0) * (8 + staged(w)),
    "unstage": lambda w: size(w, 0) * (4 + finished(w)),
    "norm_sums": lambda w: size(w, 0, 1, 2) * (4 if w[-2] == 0 else 8),
    "norm_apply": lambda w: size(w, 0, 1, 2) * 8,
    "norm_by_input": lambda w: size(w, 0, 1, 2) * 16,
    "norm_statistics": lambda w: size(w, 1, 3, 7) * 16,
    "norm_by_weights": lambda w: size(w, 1, 3, 7) * 24,
    "activate": lambda w: size(w, 0) * (8 if w[-1] == 0 else 12),
    "activate_backward": lambda w: size(w, 0, 1) * (4 if w[5] == 0 else 12),
    "adam": lambda w: size(w, 0) * 28,
    "fill": lambda w: size(w, 0) * 4,
    "copy_block": lambda w: size(w, 0) * 8,
    "upsample": lambda w: size(w, 0) * (4 + 4 / size(w, 4, 5)),
    "upsample_backward": lambda w: size(w, 0) * (8 + 4 * size(w, 4, 5)),
    "softmax": lambda w: size(w, 0, 1) * 16,
    "softmax_backward": lambda w: size(w, 0, 1) * 24,
    "add_kinetic_gradient": lambda w: size(w, 0, 1) * 12,
    "kinetic_direction": lambda w: size(w, 0, 1) * 16,
    "kinetic_costs": lambda w: size(w, 0, 1, 2) * 4,
    "descend": lambda w: size(w, 0, 1, 2) * (110 + 52 * size(w, 4)),
    "flow_batch": lambda w: size(w, 0) * 24,
    "integrator_stage": lambda w: size(w, 0) * 20,
}
GROUPS = {"winograd": "staging", "fold": "staging", "stage": "staging", "norm": "normalising", "adam": "Adam"}


def product_seconds(kind: str, m: int, n: int, k: int, batch: int, adds: int, is_aligned: int) -> float:
    rate = RATES[kind] / (1 if is_aligned or kind == "f32" else 2)
    moved = batch * ((m + n) * k * (2 if kind == "bf16" else 4) + m * n * 4 * (1 + adds))
    return max(2 * m * n * k * batch / rate, moved / MEMORY_RATE)


def seconds(tally: str) -> Seconds:
    """From the lines that the stand-in wrote."""
    spent: Seconds = defaultdict(float)
    for event, count in ((name, int(n)) for name, n in (line.split("\t") for line in tally.splitlines())):
        kind, *rest = event.split()
        if kind == "product":
            group = "products" if rest[-1] == "1" else "unaligned products"
            spent[group] += count * product_seconds(rest[0], *map(int, rest[1:]))
        elif kind == "launch":
            words: Words = [int(word) if word.isdigit() else None for word in rest[1:]]
            # The other kernels read two arrays and write one, or are too small to matter.
            moved = BYTES[rest[0]](words) if rest[0] in BYTES else 12 * size(words, 0)
            group = next((name for part, name in GROUPS.items() if part in rest[0]), "other kernels")
            spent[group] += count * moved / MEMORY_RATE
        elif event in ("launches", "products"):
            spent["launches and waits"] += count * LAUNCH
        elif event in ("uploads", "metric downloads", "array downloads", "waits"):
            spent["launches and waits"] += count * WAIT
        elif kind == "bytes":
            spent["transfers"] += count / BUS_RATE
    return spent


def write_faces(folder: Path, count: int) -> None:
    """Noise in CelebA's layout and proportions."""
    (folder / "img_align_celeba").mkdir(parents=True)
    random, names = np.random.default_rng(0), [f"{number:06}.jpg" for number in range(count)]
    for name in names:
        Image.fromarray(random.integers(0, 256, (64, 64, 3), np.uint8)).save(
            folder / "img_align_celeba" / name
        )
    splits = "".join(f"{name} {max(0, 10 * n // count - 7)}\n" for n, name in enumerate(names))
    (folder / "list_eval_partition.txt").write_text(splits)
    signs = "".join(f"{name} {1 - n % 2 * 2}\n" for n, name in enumerate(names))
    (folder / "list_attr_celeba.txt").write_text(f"{count}\nMale\n{signs}")


def combine(*terms: tuple[float, Seconds]) -> Seconds:
    groups = {group for _, spent in terms for group in spent}
    return {group: sum(factor * spent.get(group, 0) for factor, spent in terms) for group in groups}


def stages(scratch: Path, precision: str) -> dict[str, Seconds]:
    def job(images: int, autoencoder_epochs: int, epochs: int, settings: dict[str, int]) -> Seconds:
        data, out = scratch / f"faces{images}", scratch / "run"
        if not data.exists():
            write_faces(data, images)
        lengths = {"autoencoder_epochs": autoencoder_epochs, "epochs": epochs} | settings
        run("celeba.rhai", out, "--device", "cuda", "--precision", precision, data=data, **lengths)
        shutil.rmtree(out)
        return seconds(Path(os.environ["STAND_IN_COUNTS"]).read_text())

    short, longer = (job(IMAGES, epochs, 1, SHORT_SOLVE) for epochs in (1, 2))
    larger = job(2 * IMAGES, 1, 1, SHORT_SOLVE)
    first, second = (job(IMAGES, 1, epochs, {}) for epochs in (1, 2))
    scale = CELEBA_IMAGES / IMAGES
    return {
        "autoencoder": combine((AUTOENCODER_EPOCHS * scale, longer), (-AUTOENCODER_EPOCHS * scale, short)),
        "encoding, translating": combine((scale, larger), (-scale, longer)),
        "solve": combine((2 - EPOCHS, first), (EPOCHS - 1, second)),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--precision", default="auto")
    precision = parser.parse_args().precision
    subprocess.run(["make", "--silent", "-C", ROOT / "tests" / "cuda"], check=True)
    with tempfile.TemporaryDirectory() as scratch:
        os.environ.update(
            LD_LIBRARY_PATH=str(ROOT / "target" / "cuda-stand-in"),
            MFGFLOW_KERNEL_CACHE=f"{scratch}/kernels",
            STAND_IN_COUNTS=f"{scratch}/counts",
            STAND_IN_DRY="2",
        )
        columns = stages(Path(scratch), precision)
    columns["whole job"] = whole = combine(*((1, spent) for spent in columns.values()))
    print("| A100 hours, estimated |", " | ".join(columns), "|")
    print("|---" * (1 + len(columns)) + "|")
    for group in sorted(whole, key=lambda name: -whole[name]):
        print(f"| {group} |", *(f"{spent.get(group, 0) / 3600:z.2f} |" for spent in columns.values()))
    print("| all |", *(f"{sum(spent.values()) / 3600:.2f} |" for spent in columns.values()))


if __name__ == "__main__":
    main()
