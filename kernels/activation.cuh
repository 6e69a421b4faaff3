// The activations, in the order of the host's enum.
#pragma once
#include "common.cuh"

enum Activation { IDENTITY, RELU, SILU, TANH };

DEVICE float activated(Index activation, float z, float& slope) {
    float value = z;
    slope = 1.0f;
    if (activation == RELU) {
        value = z < 0.0f ? 0.0f : z;
        slope = z > 0.0f ? 1.0f : 0.0f;
    } else if (activation == SILU) {
        const float gate = 1.0f / (1.0f + expf(-z));
        value = z * gate;
        slope = fmaf(value, 1.0f - gate, gate);
    } else if (activation == TANH) {
        value = tanhf(z);
        slope = fmaf(value, -value, 1.0f);
    }
    return value;
}
