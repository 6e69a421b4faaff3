// Sums over listed pairs. A thread keeps one row of u. All threads of a warp belong to one block of rows, so they
// read the same row of v at once.
#include "port.cuh"

// The most rows of a block: `Meetings::ROWS`.
constexpr int BLOCK_ROWS = 64;
// This many terms are summed in f32, and those sums in f64.
constexpr int TILE = 256;

KERNEL pairs_listed(Index places, const unsigned* blocks, const unsigned* runs, const float* u, Index v_width,
                    const float* v, const float* shared, float* out) {
    FOR_EACH(place, places) {
        const unsigned *block = blocks + place / BLOCK_ROWS * 2, *next = block + 2;
        const Index row = block[0] + place % BLOCK_ROWS;
        if (row >= next[0]) continue;
        float own[FEATURES];
#pragma unroll
        for (int k = 0; k < FEATURES; k++) own[k] = u[row * FEATURES + k];

        double totals[OUTPUTS] = {};
        for (Index run = block[1]; run < next[1]; run++) {
            const Index start = runs[2 * run], length = runs[2 * run + 1];
            for (Index first = 0; first < length; first += TILE) {
                float sums[OUTPUTS] = {};
                for (int other = 0; other < piece_len(length, first, TILE); other++) {
                    PairPort port = {own, v + (start + first + other) * v_width, shared, sums};
                    formula(port);
                }
#pragma unroll
                for (int k = 0; k < OUTPUTS; k++) totals[k] += sums[k];
            }
        }
#pragma unroll
        for (int k = 0; k < OUTPUTS; k++) out[row * OUTPUTS + k] = (float)totals[k];
    }
}
