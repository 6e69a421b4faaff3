// The shapes of images, and windows that slide over them.
#pragma once
#include "common.cuh"

struct Image {
    Index height, width, channels;

    DEVICE Index pixels() const { return height * width; }

    // Counted through the whole batch, or -1 outside the image.
    DEVICE Index pixel(Index image, Index y, Index x) const {
        return y >= 0 && y < height && x >= 0 && x < width ? (image * height + y) * width + x : -1;
    }
};

struct Window {
    Image input, output;
    Index rows, columns, stride, top, left;

    DEVICE Index taps() const { return rows * columns; }

    // The input's pixel that a tap joins to the output's, or -1. Both are counted through the whole batch.
    DEVICE Index source(Index pixel, int tap) const {
        const Index image = pixel / output.pixels();
        const int within = (int)(pixel - image * output.pixels());
        const Index y = within / (int)output.width * stride + tap / (int)columns - top;
        const Index x = within % (int)output.width * stride + tap % (int)columns - left;
        return input.pixel(image, y, x);
    }
};
