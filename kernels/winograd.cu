// Winograd's F(2 x 2, 3 x 3) (Lavin and Gray, 2016): output = A'[(G w G') * (B' input B)]A, tile by tile.
//
// Each of the 4 x 4 transformed values has a plane of its own, and each plane is one matrix product. The
// weights' gradient is the transpose: G'[sum of (B' input B) * (A gradient A')]G.
#include "staging.cuh"

#define UNROLLED(index, count) _Pragma("unroll") for (int index = 0; index < (count); index++)

// 2 x 2 pixels, of which some may lie outside the image.
struct Tile {
    Image shape;
    Index image, top, left;

    DEVICE Tile(Index number, Image of) : shape(of) {
        const Index across = pieces(of.width, 2), down = pieces(of.height, 2), line = number / across;
        image = line / down;
        top = 2 * (line - image * down);
        left = 2 * (number - line * across);
    }

    DEVICE Index pixel(int y, int x) const { return shape.pixel(image, top + y, left + x); }
};

// Row `row` of each matrix, times a vector.
struct InputRule {
    static DEVICE Pair of(int row, const Pair* v) {
        return row == 0 ? v[0] - v[2] : row == 1 ? v[1] + v[2] : row == 2 ? v[2] - v[1] : v[1] - v[3];
    }
};

struct WeightRule {
    static DEVICE Pair of(int row, const Pair* v) {
        return row == 0 ? v[0] : row == 3 ? v[2] : 0.5f * (v[0] + v[2] + (row == 1 ? 1.0f : -1.0f) * v[1]);
    }
};

struct GradientRule {
    static DEVICE Pair of(int row, const Pair* v) {
        return row == 0 ? v[0] : row == 1 ? v[0] + v[1] : row == 2 ? v[0] - v[1] : -1.0f * v[1];
    }
};

struct OutputRule {
    static DEVICE float of(int row, const float* v) { return row == 0 ? v[0] + v[1] + v[2] : v[1] - v[2] - v[3]; }
};

struct WeightGradientRule {
    static DEVICE float of(int row, const float* v) {
        return row == 1 ? 0.5f * (v[1] - v[2]) : 0.5f * (v[1] + v[2]) + (row == 0 ? v[0] : v[3]);
    }
};

// Applies a rule to the rows and then the columns of a square that `get` gives, and hands the results to `put`.
template <class Rule, int FROM, int TO, class Value, class Get, class Put>
DEVICE void transform(Get get, Put put) {
    Value columns[TO][FROM];
    UNROLLED(y, FROM) {
        Value row[FROM];
        UNROLLED(x, FROM) row[x] = get(y, x);
        UNROLLED(x, TO) columns[x][y] = Rule::of(x, row);
    }
    UNROLLED(y, TO) {
        UNROLLED(x, TO) put(y, x, Rule::of(y, columns[x]));
    }
}

template <class Rule, int FROM>
DEVICE void stage_tiles(Index len, Image shape, Staged to, const float* images) {
    constexpr int MARGIN = (FROM - 2) / 2;
    FOR_EACH(i, len) {
        const Index number = i / to.pairs, pair = i - number * to.pairs;
        const Tile tile(number, shape);
        transform<Rule, FROM, 4, Pair>(
            [&](int y, int x) { return pair_of(images, tile.pixel(y - MARGIN, x - MARGIN), pair, shape.channels); },
            [&](int y, int x, Pair value) { to.put((4 * y + x) * len + i, value); });
    }
}

KERNEL winograd_input(Index len, Image shape, Staged to, const float* input) {
    stage_tiles<InputRule, 4>(len, shape, to, input);
}

KERNEL winograd_gradient(Index len, Image shape, Staged to, const float* gradient) {
    stage_tiles<GradientRule, 2>(len, shape, to, gradient);
}

KERNEL winograd_weights(Index len, Index inputs, Index outputs, Index is_flipped, Staged to,
                        const float* weights) {
    FOR_EACH(i, len) {
        const Index input = i / to.pairs, pair = i - input * to.pairs;
        transform<WeightRule, 3, 4, Pair>(
            [&](int y, int x) {
                const int tap = is_flipped ? 8 - 3 * y - x : 3 * y + x;
                return pair_of(weights, input < inputs ? tap * inputs + input : -1, pair, outputs);
            },
            [&](int y, int x, Pair value) { to.put((4 * y + x) * len + i, value); });
    }
}

KERNEL winograd_output(Index len, Image shape, Index padded, const float* sums, Finish finish) {
    const Index tiles = len / shape.channels;
    FOR_EACH(i, len) {
        const Index number = i / shape.channels, channel = i - number * shape.channels;
        const Tile tile(number, shape);
        transform<OutputRule, 4, 2, float>(
            [&](int y, int x) { return sums[((4 * y + x) * tiles + number) * padded + channel]; },
            [&](int y, int x, float sum) {
                const Index pixel = tile.pixel(y, x);
                if (pixel >= 0) finish.put(pixel * shape.channels + channel, channel, sum);
            });
    }
}

// sums is [16, cuts, padded inputs, padded outputs].
KERNEL winograd_weight_gradient(Index len, Index inputs, Index padded_inputs, Index outputs,
                                Index padded_outputs, Index cuts, const float* sums, float* weights) {
    const Index matrix = padded_inputs * padded_outputs;
    FOR_EACH(i, len) {
        const float* own = sums + i + i / outputs * (padded_outputs - outputs);
        transform<WeightGradientRule, 4, 3, float>(
            [&](int y, int x) {
                float sum = 0.0f;
                for (Index cut = 0; cut < cuts; cut++) sum += own[((4 * y + x) * cuts + cut) * matrix];
                return sum;
            },
            [&](int y, int x, float sum) { weights[(3 * y + x) * inputs * outputs + i] += sum; });
    }
}
