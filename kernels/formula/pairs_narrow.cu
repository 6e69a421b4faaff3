// Sums over pairs with few features. A thread keeps one row of u and its sums in registers, while the
// rows of v pass through shared memory, where all threads read the same one at once.
#include "port.cuh"

constexpr int SUMS = PAIRING == GENERAL ? OUTPUTS : FEATURES + OUTPUTS - 1;
// The terms of one tile are summed in f32, and the tiles in f64.
constexpr int TILE = 256;

template <Pairing pairing>
DEVICE void add_pair(const float* own, const float* other, const float* common, float* sums) {
    if constexpr (pairing == GENERAL) {
        PairPort port = {own, other, common, sums};
        formula(port);
    } else {
        ProfilePort port = {0.0f, common, {}};
#pragma unroll
        for (int k = 0; k < FEATURES; k++) port.number = add_feature(port.number, own[k], other[k]);
        formula(port);
#pragma unroll
        for (int k = 0; k < FEATURES; k++) sums[k] = add_slope(sums[k], port.outputs[0], own[k], other[k]);
#pragma unroll
        for (int k = 1; k < OUTPUTS; k++) sums[FEATURES + k - 1] += port.outputs[k];
    }
}

KERNEL pairs_narrow(Stack u_shape, const float* u, Stack v_shape, const float* v, Index shared_width,
                    const float* shared, float* out) {
    __shared__ __align__(16) float others[TILE][OTHER_FEATURES];
    const Index tiles = pieces(u_shape.rows, THREADS);
    FOR_TASKS(task, u_shape.slices * tiles) {
        const Index slice = task / tiles, row = task % tiles * THREADS + threadIdx.x;
        const bool live = row < u_shape.rows;
        const Index at = slice * u_shape.rows + row;
        float own[FEATURES];
#pragma unroll
        for (int k = 0; k < FEATURES; k++) own[k] = live ? u[at * FEATURES + k] : 0.0f;

        double totals[SUMS] = {};
        for (Index first = 0; first < v_shape.rows; first += TILE) {
            const int count = piece_len(v_shape.rows, first, TILE);
            const float* tile = v + (slice * v_shape.rows + first) * v_shape.width;
            for (int k = threadIdx.x; k < count * OTHER_FEATURES; k += THREADS) {
                const int other = k / OTHER_FEATURES, feature = k % OTHER_FEATURES;
                others[other][feature] = tile[other * v_shape.width + feature];
            }
            __syncthreads();  // The tile is loaded.
            float sums[SUMS] = {};
            for (int other = 0; live && other < count; other++) {
                add_pair<PAIRING>(own, others[other], shared + slice * shared_width, sums);
            }
#pragma unroll
            for (int k = 0; k < SUMS; k++) totals[k] += sums[k];
            __syncthreads();  // The tile is used up.
        }
        const double share = 1.0 / v_shape.rows;
#pragma unroll
        for (int k = 0; k < SUMS; k++) {
            if (live) out[at * SUMS + k] = (float)(totals[k] * share);
        }
    }
}
