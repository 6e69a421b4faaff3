// The two ends of a convolution's matrix product: operands on their way in, and sums on their way out.
#pragma once
#include "activation.cuh"
#include "image.cuh"

// Two neighbouring channels, which in bf16 fill one word.
struct __align__(8) Pair {
    float first, second;
};

DEVICE Pair operator+(Pair a, Pair b) { return {a.first + b.first, a.second + b.second}; }
DEVICE Pair operator-(Pair a, Pair b) { return {a.first - b.first, a.second - b.second}; }
DEVICE Pair operator*(float a, Pair b) { return {a * b.first, a * b.second}; }

// A pair of a table's row. A negative row, and channels past the last, are padding.
DEVICE Pair pair_of(const float* table, Index row, Index pair, Index channels) {
    const Index channel = 2 * pair, at = row * channels + channel;
    return {row >= 0 && channel < channels ? table[at] : 0.0f,
            row >= 0 && channel + 1 < channels ? table[at + 1] : 0.0f};
}

// To the nearest, and to the even one of two.
DEVICE unsigned bf16_bits(float value) {
    const unsigned bits = (unsigned)__float_as_int(value);
    return value != value ? 0x7fc0u : (bits + 0x7fffu + (bits >> 16 & 1u)) >> 16;
}

// An operand whose rows have this many pairs.
struct Staged {
    Index pairs, is_half;
    void* values;

    DEVICE void put(Index at, Pair pair) const {
        if (is_half) {
            ((unsigned*)values)[at] = bf16_bits(pair.first) | bf16_bits(pair.second) << 16;
        } else {
            ((Pair*)values)[at] = pair;
        }
    }
};

// Without a bias, sums are added to what is there.
struct Finish {
    Index activation;
    const float* bias;
    float *slopes, *values;

    DEVICE void put(Index at, Index channel, float sum) const {
        if (!bias) {
            values[at] += sum;
            return;
        }
        float slope;
        values[at] = activated(activation, sum + bias[channel], slope);
        if (slopes) slopes[at] = slope;
    }
};
