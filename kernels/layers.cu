// The layers of networks on images that have no window: softmax and the latent's draw.
#include "sums.cuh"

KERNEL add_block(Index len, Index width, Index from_stride, Index to_stride, const float* from, float* to) {
    FOR_EACH(i, len) {
        const Index row = i / width, column = i % width;
        to[row * to_stride + column] += from[row * from_stride + column];
    }
}

KERNEL softmax(Index rows, Index width, const float* __restrict__ input, float* __restrict__ output) {
    FOR_TASKS(row, rows) {
        const Index first = row * width + threadIdx.x, end = (row + 1) * width;
        double largest = Maximum::neutral(), sum = 0.0;
        for (Index i = first; i < end; i += THREADS) largest = Maximum::combine(largest, input[i]);
        const float peak = (float)across_block<Maximum>(largest);
        for (Index i = first; i < end; i += THREADS) sum += expf(input[i] - peak);
        const float share = (float)(1.0 / across_block<Sum>(sum));
        for (Index i = first; i < end; i += THREADS) output[i] = share * expf(input[i] - peak);
    }
}

KERNEL softmax_backward(Index rows, Index width, const float* __restrict__ output,
                        const float* __restrict__ gradient, float* __restrict__ into) {
    FOR_TASKS(row, rows) {
        const Index first = row * width + threadIdx.x, end = (row + 1) * width;
        double sum = 0.0;
        for (Index i = first; i < end; i += THREADS) sum += output[i] * gradient[i];
        const float mean = (float)across_block<Sum>(sum);
        for (Index i = first; i < end; i += THREADS) into[i] += output[i] * (gradient[i] - mean);
    }
}

KERNEL draw_latents(Index len, Index width, float low, float high, const float* __restrict__ moments,
                    const float* __restrict__ noise, float* __restrict__ output) {
    FOR_EACH(i, len) {
        const Index at = i + i / width * width;
        const float mean = moments[at], given = moments[at + width];
        const float log_variance = given < low ? low : given > high ? high : given;
        const float deviation = expf(0.5f * log_variance);
        output[at] = fmaf(deviation, noise[i], mean);
        output[at + width] = 0.5f * (mean * mean + deviation * deviation - 1.0f - log_variance);
    }
}

KERNEL draw_latents_backward(Index len, Index width, float low, float high, const float* __restrict__ moments,
                             const float* __restrict__ noise, const float* __restrict__ gradient,
                             float* __restrict__ into) {
    FOR_EACH(i, len) {
        const Index at = i + i / width * width;
        const float by_draw = gradient[at], by_divergence = gradient[at + width];
        const float log_variance = moments[at + width];
        into[at] += fmaf(by_divergence, moments[at], by_draw);
        if (low <= log_variance && log_variance <= high) {
            const float deviation = expf(0.5f * log_variance);
            into[at + width] +=
                0.5f * (by_draw * deviation * noise[i] + by_divergence * (deviation * deviation - 1.0f));
        }
    }
}
