// What the velocity network reads: batches for flow matching, and the stages of the integrator.
// A thread makes one value of the network's input, [rows, dimension + 1], whose last column is the time.
#include "philox.cuh"

// Interpolation at one time through up to four consecutive nodes, with the weights of its derivative.
struct Stencil {
    Index first;
    int nodes;
    float weights[4], slopes[4];
};

DEVICE Stencil polynomial_stencil(Index steps, float time) {
    Stencil stencil;
    stencil.nodes = piece_len(steps + 1, 0, 4);
    // Rounded on its own, so that the interval and the offset within it agree.
    const float position = __fmul_rn(time, (float)steps);
    stencil.first = min(max((Index)position - 1, (Index)0), steps + 1 - stencil.nodes);
    const float offset = position - (float)stencil.first;
#pragma unroll
    for (int node = 0; node < 4; node++) {
        float weight = 1.0f, slope = 0.0f;
#pragma unroll
        for (int other = 0; other < 4; other++) {
            if (other == node || other >= stencil.nodes) continue;
            const float inverse_gap = 1.0f / (node - other), factor = (offset - other) * inverse_gap;
            slope = slope * factor + weight * inverse_gap;
            weight *= factor;
        }
        stencil.weights[node] = weight;
        stencil.slopes[node] = slope * steps;
    }
    return stencil;
}

KERNEL flow_batch(Index len, Stack shape, Key key, int smooth, int favours_start, float clock_rate,
                  float clock_start, float velocity_scale, const float* positions, float* inputs, float* targets) {
    const Index steps = shape.slices - 1;
    FOR_EACH(i, len) {
        const Index row = i / (shape.width + 1), column = i % (shape.width + 1);
        const Words words = key.words(smooth ? row : row / steps);
        const float drawn = favours_start ? unit(words.b) * unit(words.b) : unit(words.b);
        const float time = smooth ? drawn : (float)(row % steps) / (float)steps;
        if (column == shape.width) {
            inputs[i] = fmaf(clock_rate, time, clock_start);
            continue;
        }
        const Stencil stencil =
            smooth ? polynomial_stencil(steps, time) : Stencil{row % steps, 2, {}, {0.0f, (float)steps}};
        const float* nodes =
            positions + stencil.first * shape.slice_len() + below(words.a, shape.rows) * shape.width + column;
        // Differences from the first node keep the velocity accurate far from the origin.
        const float base = nodes[0];
        float position = base, velocity = 0.0f;
#pragma unroll
        for (int node = 1; node < 4; node++) {
            if (node >= stencil.nodes) continue;
            const float difference = nodes[node * shape.slice_len()] - base;
            position = fmaf(stencil.weights[node], difference, position);
            velocity = fmaf(stencil.slopes[node] * velocity_scale, difference, velocity);
        }
        inputs[i] = position;
        targets[i - row] = velocity;
    }
}

KERNEL integrator_stage(Index len, Index width, float advance, float weight, float time, const float* state,
                        const float* slope, float* next, float* inputs) {
    FOR_EACH(i, len) {
        const Index at = i - i / (width + 1);
        if (i % (width + 1) == width) {
            inputs[i] = time;
        } else if (slope) {
            const float velocity = slope[at];
            inputs[i] = fmaf(advance, velocity, state[at]);
            next[at] = fmaf(weight, velocity, next[at]);
        } else {
            inputs[i] = next[at] = state[at];
        }
    }
}
