// Random draws. A thread makes the four values of one Philox block.
#include "philox.cuh"

DEVICE void store_block(Index block, Index len, float* out, float a, float b, float c, float d) {
    const float values[4] = {a, b, c, d};
#pragma unroll
    for (int k = 0; k < 4; k++) {
        if (4 * block + k < len) out[4 * block + k] = values[k];
    }
}

KERNEL draw_uniform(Index len, Key key, float* out) {
    FOR_EACH(block, pieces(len, 4)) {
        const Words words = key.words(block);
        store_block(block, len, out, unit(words.a), unit(words.b), unit(words.c), unit(words.d));
    }
}

// Box and Muller's method.
KERNEL draw_normal(Index len, Key key, float* out) {
    FOR_EACH(block, pieces(len, 4)) {
        const Words words = key.words(block);
        const float first = sqrtf(-2.0f * logf(unit(words.a))), second = sqrtf(-2.0f * logf(unit(words.c)));
        const float turn = 2.0f * unit(words.b), other_turn = 2.0f * unit(words.d);
        store_block(block, len, out, first * cospif(turn), first * sinpif(turn), second * cospif(other_turn),
                    second * sinpif(other_turn));
    }
}

KERNEL sample_rows(Index len, Key key, Index width, Index table_rows, const float* table, float* out) {
    FOR_EACH(i, len) out[i] = table[(Index)key.shuffled(i / width, table_rows) * width + i % width];
}

// These three follow src/device/strata.rs.
DEVICE unsigned scrambled(unsigned bits, unsigned shift, unsigned factor) {
    unsigned low_first = __brev(bits) + shift;
    low_first ^= low_first * 0x9E3779B2u;
    low_first *= factor | 1;
    low_first ^= low_first * 0x85EBCA6Au;
    low_first ^= low_first * 0xC2B2AE36u;
    return __brev(low_first);
}

DEVICE unsigned sobol(unsigned index, int axis) {
    unsigned a = 1u << 31, b = (axis == 0 ? 1u : 3u) << 30, c = (axis == 1 ? 5u : axis == 2 ? 3u : 1u) << 29;
    unsigned bits = 0;
    for (int bit = 0; bit < 32; bit++) {
        bits ^= a * (index >> bit & 1);
        const unsigned next = axis == 0   ? c >> 1
                              : axis == 1 ? c ^ c >> 1
                              : axis == 2 ? c ^ b ^ b >> 2
                                          : b ^ a ^ a >> 3;
        a = b;
        b = c;
        c = next;
    }
    return bits;
}

DEVICE float normal_quantile(float level) {
    const double tail = fminf(level, 1.0f - level), t = sqrt(-2.0 * log(tail));
    double x = t - (2.515517 + t * (0.802853 + t * 0.010328)) /
                       (1.0 + t * (1.432788 + t * (0.189269 + t * 0.001308)));
    x += (0.5 - 0.5 * erf(x * 0.7071067811865476) - tail) * exp(0.5 * x * x) * 2.5066282746310002;
    return (float)(level < 0.5f ? -x : x);
}

KERNEL draw_stratified(Index len, Key key, Index first, Index width, int is_normal, float* out) {
    FOR_EACH(i, len) {
        const Index column = first + i % width;
        const Words group = key.words(column / 4), own = key.words(column);
        const unsigned index = scrambled((unsigned)(i / width), group.a, group.b);
        const float level = unit(scrambled(sobol(index, (int)(column % 4)), own.c, own.d));
        out[i] = is_normal ? normal_quantile(level) : level;
    }
}
