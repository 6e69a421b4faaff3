// The slot for a traced formula.
//
// The host generates "formula.cuh" (src/device/cuda/source.rs). It holds the constants OUTPUTS, FEATURES,
// OTHER_FEATURES and PAIRING, the type Reduction, and one straight-line function
//
//     template <class Port> void formula(Port& port);
//
// which meets its kernel through these members of the port:
//
//     x(i), y(i), shared(i)   give an input;
//     emit(i, value)          takes output i; outputs come in order;
//     flush(first, count)     follows each WINDOW outputs, and the last;
//     fence()                 precedes inputs that a long formula reads again rather than keep in registers.
//                             A barrier here stops the compiler from keeping them after all.
#pragma once
#include "sums.cuh"

constexpr int WINDOW = WARP;

enum Pairing { GENERAL, DISTANCE, DOT };

#include "formula.cuh"

constexpr int WINDOW_WIDTH = OUTPUTS < WINDOW ? OUTPUTS : WINDOW;

// A window of outputs for each thread. The odd width puts a column's values in different banks.
typedef float Windows[THREADS][WINDOW_WIDTH | 1];

// A thread evaluates one point, and leaves the outputs in shared memory for its block to take on.
struct PointPort {
    const float *own, *beside, *common;
    Windows& windows;

    DEVICE float x(int i) const { return own[i]; }
    DEVICE float y(int i) const { return beside[i]; }
    DEVICE float shared(int i) const { return common[i]; }
    DEVICE void emit(int i, float value) { windows[threadIdx.x][i % WINDOW] = value; }
    DEVICE void fence() { __syncthreads(); }
};

// A thread adds the outputs of one pair to its sums.
struct PairPort {
    const float *own, *other, *common;
    float* sums;

    DEVICE float x(int i) const { return own[i]; }
    DEVICE float y(int i) const { return other[i]; }
    DEVICE float shared(int i) const { return common[i]; }
    DEVICE void emit(int i, float value) { sums[i] += value; }
    DEVICE void flush(int, int) {}
    DEVICE void fence() {}
};

// A kernel that sees a pair through one number. It yields a weight, and then values to be summed.
struct ProfilePort {
    float number;
    const float* common;
    float outputs[OUTPUTS];

    DEVICE float x(int) const { return number; }
    DEVICE float shared(int i) const { return common[i]; }
    DEVICE void emit(int i, float value) { outputs[i] = value; }
    DEVICE void flush(int, int) {}
    DEVICE void fence() {}
};

// What one feature adds to a pair's number.
DEVICE float add_feature(float number, float u, float v) {
    return PAIRING == DISTANCE ? fmaf(u - v, u - v, number) : fmaf(u, v, number);
}

// What a pair of that weight adds to the slope in one feature.
DEVICE float add_slope(float slope, float weight, float u, float v) {
    return fmaf(weight, PAIRING == DISTANCE ? u - v : v, slope);
}
