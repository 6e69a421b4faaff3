// Makes CUDA C++ compile as host C++. Like NVRTC, it offers no standard header.
#pragma once
#include "kernel_interface.h"

#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __align__(bytes) __attribute__((aligned(bytes)))
// Blocks run one after another, and the driver treats a module's variables as fresh for each.
#define __shared__ static

#define threadIdx stand_in_coordinates(THREAD_INDEX)
#define blockIdx stand_in_coordinates(BLOCK_INDEX)
#define blockDim stand_in_coordinates(BLOCK_SIZE)
#define gridDim stand_in_coordinates(GRID_SIZE)
#define __syncthreads() stand_in_barrier(__LINE__)
#define __shfl_sync(...) shuffle_from(__LINE__, __VA_ARGS__)
#define __shfl_xor_sync(...) shuffle_xor(__LINE__, __VA_ARGS__)

#define BOTH_PRECISIONS(name) \
    float name##f(float);     \
    double name(double);
extern "C" {
BOTH_PRECISIONS(sqrt)
BOTH_PRECISIONS(exp)
BOTH_PRECISIONS(exp2)
BOTH_PRECISIONS(expm1)
BOTH_PRECISIONS(log)
BOTH_PRECISIONS(log1p)
BOTH_PRECISIONS(sin)
BOTH_PRECISIONS(cos)
BOTH_PRECISIONS(tan)
BOTH_PRECISIONS(sinh)
BOTH_PRECISIONS(cosh)
BOTH_PRECISIONS(tanh)
BOTH_PRECISIONS(asin)
BOTH_PRECISIONS(acos)
BOTH_PRECISIONS(atan)
BOTH_PRECISIONS(erf)
BOTH_PRECISIONS(round)
BOTH_PRECISIONS(fabs)
BOTH_PRECISIONS(floor)
BOTH_PRECISIONS(ceil)
BOTH_PRECISIONS(rint)
float powf(float, float);
float atan2f(float, float);
float fmodf(float, float);
float fmaf(float, float, float);
float fminf(float, float);
float fmaxf(float, float);
}

inline float rsqrtf(float x) { return 1.0f / sqrtf(x); }
// Exactly zero at whole numbers, as CUDA's is.
inline double sine_of_half_turns(double x) {
    double whole = __builtin_round(x);
    return sin(3.141592653589793 * (x - whole)) * (__builtin_fmod(whole, 2) == 0 ? 1 : -1);
}
inline float sinpif(float x) { return (float)sine_of_half_turns(x); }
inline float cospif(float x) { return (float)sine_of_half_turns(x + 0.5); }
inline float __fadd_rn(float a, float b) { return a + b; }
inline float __fmul_rn(float a, float b) { return a * b; }
inline float __int_as_float(int bits) { return __builtin_bit_cast(float, bits); }
inline int __float_as_int(float value) { return __builtin_bit_cast(int, value); }
inline unsigned __brev(unsigned x) {
    unsigned reversed = 0;
    for (int bit = 0; bit < 32; bit++) reversed |= (x >> bit & 1) << (31 - bit);
    return reversed;
}
inline int __clzll(long long x) { return x ? __builtin_clzll(x) : 64; }

template <class T>
T min(T a, T b) {
    return a < b ? a : b;
}

template <class T>
T max(T a, T b) {
    return a > b ? a : b;
}

template <class T>
T shuffle_from(int line, unsigned mask, T value, unsigned source, unsigned width = 32) {
    unsigned long bits = 0;
    __builtin_memcpy(&bits, &value, sizeof value);
    bits = stand_in_shuffle(mask, bits, threadIdx.x % 32 / width * width + source % width, line);
    __builtin_memcpy(&value, &bits, sizeof value);
    return value;
}

template <class T>
T shuffle_xor(int line, unsigned mask, T value, unsigned gap) {
    return shuffle_from(line, mask, value, threadIdx.x ^ gap);
}

// Walks a buffer of arguments in which each lies at its own alignment, as the driver API lays them out.
struct ArgumentReader {
    const char* buffer;
    unsigned long end;

    template <class T>
    unsigned long skip() {
        end = (end + alignof(T) - 1) / alignof(T) * alignof(T) + sizeof(T);
        return end - sizeof(T);
    }

    template <class T>
    T next() {
        return *(const T*)(buffer + skip<T>());
    }
};

template <auto kernel>
struct Entry;

template <class... Parameters, void (*kernel)(Parameters...)>
struct Entry<kernel> {
    // Braces, unlike a call, evaluate from left to right.
    struct Call {
        Call(Parameters... arguments) { kernel(arguments...); }
    };

    static void run(const char* buffer) {
        ArgumentReader reader = {buffer, 0};
        Call{reader.next<Parameters>()...};
    }

    static unsigned long argument_bytes() {
        ArgumentReader reader = {nullptr, 0};
        (reader.skip<Parameters>(), ...);
        return reader.end;
    }
};

#define EXPORT_KERNEL(name)                           \
    extern "C" __attribute__((visibility("default"))) \
    const KernelEntry entry_##name = {Entry<name>::run, Entry<name>::argument_bytes, THREADS};
