// Staging for convolutions of any window. src/device/cuda/ops/convolution.rs has the plan.
#include "staging.cuh"

// Matrices of `rows` by `columns`, one after another, each padded with zeros.
KERNEL stage(Index len, Index rows, Index padded_rows, Index columns, Staged to, const float* from) {
    FOR_EACH(i, len) {
        const Index line = i / to.pairs, matrix = line / padded_rows, row = line - matrix * padded_rows;
        to.put(i, pair_of(from, row < rows ? matrix * rows + row : -1, i - line * to.pairs, columns));
    }
}

KERNEL unstage(Index len, Index rows, Index padded_rows, Index columns, Index padded_columns,
               const float* sums, Finish finish) {
    FOR_EACH(i, len) {
        const Index line = i / columns, column = i - line * columns;
        const Index padded_line = line + line / rows * (padded_rows - rows);
        finish.put(i, column, sums[padded_line * padded_columns + column]);
    }
}

// Writes [pixels, taps, pairs]. A thread takes all taps of its pixel and pair, so it divides only once.
KERNEL unfold(Index len, Window window, Staged to, const float* input) {
    const Image from = window.input;
    FOR_EACH(i, len) {
        const Index pixel = i / to.pairs, pair = i - pixel * to.pairs, line = pixel / window.output.width;
        const Index image = line / window.output.height;
        const Index top = (line - image * window.output.height) * window.stride - window.top;
        const Index left = (pixel - line * window.output.width) * window.stride - window.left;
        Index at = pixel * window.taps() * to.pairs + pair;
        for (Index y = top; y < top + window.rows; y++) {
            for (Index x = left; x < left + window.columns; x++, at += to.pairs)
                to.put(at, pair_of(input, from.pixel(image, y, x), pair, from.channels));
        }
    }
}

// The transpose of unfold. Each value gathers its own sum, so there are no atomics.
KERNEL fold(Index len, Window window, Index padded, const float* unfolded, Finish finish) {
    const Image to = window.input;
    const int stride = (int)window.stride;
    FOR_EACH(i, len) {
        const Index pixel = i / to.channels, image = pixel / to.pixels(), channel = i - pixel * to.channels;
        const int within = (int)(pixel - image * to.pixels());
        const int y = within / (int)to.width + (int)window.top, x = within % (int)to.width + (int)window.left;
        float sum = 0.0f;
        for (int row = y % stride, from_y = y / stride; row < window.rows; row += stride, from_y--) {
            for (int column = x % stride, from_x = x / stride; column < window.columns;
                 column += stride, from_x--) {
                const Index source = window.output.pixel(image, from_y, from_x);
                if (source < 0) continue;
                sum += unfolded[(source * window.taps() + row * window.columns + column) * padded + channel];
            }
        }
        finish.put(i, channel, sum);
    }
}
