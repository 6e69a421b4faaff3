// Pooling and upsampling.
#include "image.cuh"

KERNEL pool(Index len, Window window, int by_maximum, const float* __restrict__ input,
            float* __restrict__ output) {
    const Index channels = window.input.channels;
    FOR_EACH(i, len) {
        float sum = 0.0f, largest = -__int_as_float(0x7f800000);
        int count = 0;
        for (int tap = 0; tap < window.taps(); tap++) {
            const Index source = window.source(i / channels, tap);
            if (source < 0) continue;
            const float value = input[source * channels + i % channels];
            if (value > largest || value != value) largest = value;
            sum += value;
            count++;
        }
        output[i] = by_maximum ? largest : sum / count;
    }
}

KERNEL upsample(Index len, Image shape, Index down, Index across, const float* __restrict__ input,
                float* __restrict__ output) {
    FOR_EACH(i, len) {
        const Index pixel = i / shape.channels, row = pixel / (across * shape.width) / down;
        const Index source = row * shape.width + pixel / across % shape.width;
        output[i] = input[source * shape.channels + i % shape.channels];
    }
}

KERNEL upsample_backward(Index len, Image shape, Index down, Index across, const float* __restrict__ output,
                         float* __restrict__ input) {
    FOR_EACH(i, len) {
        const Index pixel = i / shape.channels, line = across * shape.width;
        const Index corner = pixel / shape.width * down * line + pixel % shape.width * across;
        float sum = 0.0f;
        for (Index y = 0; y < down; y++) {
            for (Index x = 0; x < across; x++)
                sum += output[(corner + y * line + x) * shape.channels + i % shape.channels];
        }
        input[i] += sum;
    }
}
