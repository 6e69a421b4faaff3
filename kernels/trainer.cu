// Activations, losses and Adam.
#include "activation.cuh"
#include "sums.cuh"

KERNEL activate(Index len, Index width, Index activation, const float* bias, float* values, float* slopes) {
    FOR_EACH(i, len) {
        float slope;
        values[i] = activated(activation, bias ? values[i] + bias[i % width] : values[i], slope);
        if (slopes) slopes[i] = slope;
    }
}

KERNEL multiply_in_place(Index len, const float* slopes, float* gradient) {
    FOR_EACH(i, len) gradient[i] *= slopes[i];
}

// The chain rule and the bias's gradient in one pass. partials is [parts, width].
KERNEL activate_backward(Index rows, Index width, ColumnCut cut, const float* __restrict__ slopes,
                         float* __restrict__ gradient, double* partials, float* bias_gradient) {
    FOR_TASKS(task, cut.parts * cut.tiles) {
        const ColumnShare own(task, width, cut);
        double sum = 0.0;
        for (Index row = own.first_row; own.live && row < rows; row += own.row_step) {
            const Index i = row * width + own.column;
            float value = gradient[i];
            if (slopes) gradient[i] = value *= slopes[i];
            sum += value;
        }
        sum = across_block<Sum>(sum, (int)cut.lanes);
        if (own.reports && cut.parts == 1) {
            bias_gradient[own.column] += (float)sum;
        } else if (own.reports) {
            partials[own.part * width + own.column] = sum;
        }
    }
}

KERNEL finish_bias_gradient(Index width, Index parts, const double* partials, float* bias_gradient) {
    FOR_EACH(column, width) {
        double sum = 0.0;
        for (Index part = 0; part < parts; part++) sum += partials[part * width + column];
        bias_gradient[column] += (float)sum;
    }
}

KERNEL squared_loss(Index len, Index parts, float scale, const float* __restrict__ outputs,
                    const float* __restrict__ targets, float* __restrict__ gradient, double* partials) {
    FOR_TASKS(part, parts) {
        double sum = 0.0;
        for (Index i = part * THREADS + threadIdx.x; i < len; i += parts * THREADS) {
            const float error = outputs[i] - targets[i];
            gradient[i] = 2.0f * scale * error;
            sum += (double)error * error;
        }
        sum = across_block<Sum>(sum);
        if (threadIdx.x == 0) partials[part] = scale * sum;
    }
}

KERNEL logistic_loss(Index len, Index parts, const float* logits, float* gradient, double* partials) {
    FOR_TASKS(part, parts) {
        double sum = 0.0;
        for (Index i = part * THREADS + threadIdx.x; i < len; i += parts * THREADS) {
            const float sign = i < len / 2 ? -1.0f : 1.0f, margin = sign * logits[i];
            sum += fmaxf(margin, 0.0f) + log1pf(expf(-fabsf(margin)));
            gradient[i] = sign / (1.0f + expf(-margin)) / (float)len;
        }
        sum = across_block<Sum>(sum);
        if (threadIdx.x == 0) partials[part] = sum / len;
    }
}

// One block does it all: there is one output to a row, and each pass needs the total of the last.
KERNEL dual_loss(Index half, float weight, const float* outputs, float* gradient, float* total) {
    if (blockIdx.x > 0) return;
    const float* target = outputs + half;
    double peak = Maximum::neutral(), own = 0.0, excess = 0.0;
    for (Index i = threadIdx.x; i < half; i += THREADS) {
        peak = Maximum::combine(peak, target[i]);
        own += outputs[i];
    }
    peak = across_block<Maximum>(peak);
    own = across_block<Sum>(own) / half;
    // expm1 and log1p keep the value accurate when the weight dwarfs the outputs.
    for (Index i = threadIdx.x; i < half; i += THREADS) excess += expm1((target[i] - peak) / weight);
    excess = across_block<Sum>(excess) / half;
    for (Index i = threadIdx.x; i < half; i += THREADS) {
        gradient[i] = -1.0f / (float)half;
        gradient[half + i] = (float)(exp((target[i] - peak) / weight) / (1.0 + excess) / half);
    }
    if (threadIdx.x == 0) total[0] += (float)(peak + weight * log1p(excess) - own);
}

// Clipping, both moments, the update and the moving average in one pass.
KERNEL adam(Index len, float rate, float beta1, float beta2, float epsilon, float averaging, float clip,
            const float* squared_length, const float* __restrict__ gradient, float* __restrict__ weights,
            float* __restrict__ first_moments, float* __restrict__ second_moments,
            float* __restrict__ average) {
    const float shrink = squared_length ? fminf(clip / sqrtf(squared_length[0]), 1.0f) : 1.0f;
    FOR_EACH(i, len) {
        const float g = shrink * gradient[i];
        const float first = fmaf(beta1, first_moments[i], (1.0f - beta1) * g);
        const float second = fmaf(beta2, second_moments[i], (1.0f - beta2) * g * g);
        const float weight = weights[i] - rate * first / (sqrtf(second) + epsilon);
        first_moments[i] = first;
        second_moments[i] = second;
        weights[i] = weight;
        if (average) average[i] = fmaf(averaging, weight - average[i], average[i]);
    }
}
