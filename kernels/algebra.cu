// Vector arithmetic and sums. Sums are taken in f64, which costs little beside the memory traffic.
#include "sums.cuh"

KERNEL axpby(Index len, float a, const float* x, float b, float* y) {
    FOR_EACH(i, len) y[i] = fmaf(a, x[i], b == 0.0f ? 0.0f : b * y[i]);
}

KERNEL scale_and_shift(Index len, float a, float b, float* y) {
    FOR_EACH(i, len) y[i] = fmaf(a, y[i], b);
}

KERNEL multiply(Index len, const float* x, const float* y, float keep, float* out) {
    FOR_EACH(i, len) out[i] = fmaf(x[i], y[i], keep == 0.0f ? 0.0f : keep * out[i]);
}

KERNEL scale_columns(Index len, Index width, float a, const float* x, const float* factors, float b, float* out) {
    FOR_EACH(i, len) out[i] = fmaf(x[i], a * factors[i % width], b == 0.0f ? 0.0f : b * out[i]);
}

constexpr int MOST_VECTORS = 32;

// They travel as a kernel argument, which spares a transfer.
struct Coefficients {
    float values[MOST_VECTORS];
};

KERNEL add_combination(Index len, Index count, Coefficients coefficients, const float* vectors, float* out) {
    FOR_EACH(i, len) {
        float sum = out[i];
#pragma unroll
        for (int k = 0; k < MOST_VECTORS; k++) {
            if (k < count) sum = fmaf(coefficients.values[k], vectors[k * len + i], sum);
        }
        out[i] = sum;
    }
}

// partials is [count, parts]. Tasks that read the same part of x are neighbours, and so share it in cache.
KERNEL dot_parts(Index len, Index count, Index parts, const float* vectors, const float* x,
                 double* partials) {
    FOR_TASKS(task, count * parts) {
        const Index vector = task % count, part = task / count;
        double sum = 0.0;
        for (Index i = part * THREADS + threadIdx.x; i < len; i += parts * THREADS) {
            sum += (double)vectors[vector * len + i] * x[i];
        }
        sum = across_block<Sum>(sum);
        if (threadIdx.x == 0) partials[vector * parts + part] = sum;
    }
}

// Sums each row of partials, [count, parts], into out or onto it.
KERNEL add_parts(Index count, Index parts, const double* partials, int accumulate, float* out) {
    FOR_TASKS(row, count) {
        double sum = 0.0;
        for (Index part = threadIdx.x; part < parts; part += THREADS) sum += partials[row * parts + part];
        sum = across_block<Sum>(sum);
        if (threadIdx.x == 0) out[row] = (float)sum + (accumulate ? out[row] : 0.0f);
    }
}

KERNEL row_dots(Stack shape, int lanes, const float* a, const float* b, float* out) {
    FOR_TASKS(task, pieces(shape.rows, THREADS / lanes)) {
        const RowShare own(task, shape.rows, lanes);
        double sum = 0.0;
        for (Index slice = 0; own.live && slice < shape.slices; slice++) {
            const Index start = slice * shape.slice_len() + own.row * shape.width;
            for (Index i = start + own.lane; i < start + shape.width; i += lanes) sum += (double)a[i] * b[i];
        }
        sum = sum_across_lanes(sum, lanes);
        if (own.live && own.lane == 0) out[own.row] = (float)sum;
    }
}

// Sums are measured from the column's first value, so that the squares do not cancel far from the origin.
DEVICE void store_moments(double origin, double sum, double squares, Index rows, float& mean,
                          float& variance) {
    const double offset = sum / rows;
    mean = (float)(origin + offset);
    variance = (float)fabs(squares / rows - offset * offset);
}

// partials is [slices, parts, width, 2].
KERNEL column_moments(Stack shape, ColumnCut cut, const float* x, double* partials, float* means,
                      float* variances) {
    FOR_TASKS(task, shape.slices * cut.parts * cut.tiles) {
        const ColumnShare own(task, shape.width, cut);
        const float* column = x + own.slice * shape.slice_len() + own.column;
        const double origin = own.live ? column[0] : 0.0f;
        double sum = 0.0, squares = 0.0;
        for (Index row = own.first_row; own.live && row < shape.rows; row += own.row_step) {
            const double offset = column[row * shape.width] - origin;
            sum += offset;
            squares += offset * offset;
        }
        sum = across_block<Sum>(sum, (int)cut.lanes);
        squares = across_block<Sum>(squares, (int)cut.lanes);
        const Index at = (own.slice * cut.parts + own.part) * shape.width + own.column;
        if (own.reports && cut.parts == 1) {
            store_moments(origin, sum, squares, shape.rows, means[at], variances[at]);
        } else if (own.reports) {
            partials[2 * at] = sum;
            partials[2 * at + 1] = squares;
        }
    }
}

KERNEL finish_moments(Index len, Stack shape, Index parts, const float* x, const double* partials,
                      float* means, float* variances) {
    FOR_EACH(i, len) {
        const Index slice = i / shape.width, column = i % shape.width;
        double sum = 0.0, squares = 0.0;
        for (Index part = 0; part < parts; part++) {
            const Index at = (slice * parts + part) * shape.width + column;
            sum += partials[2 * at];
            squares += partials[2 * at + 1];
        }
        store_moments(x[slice * shape.slice_len() + column], sum, squares, shape.rows, means[i],
                      variances[i]);
    }
}

KERNEL standardise(Index len, Stack shape, int forward, const float* means, const float* scales, float* x) {
    FOR_EACH(i, len) {
        const Index at = i / shape.slice_len() * shape.width + i % shape.width;
        x[i] = forward ? (x[i] - means[at]) / scales[at] : fmaf(x[i], scales[at], means[at]);
    }
}
