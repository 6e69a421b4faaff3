// A stand-in for cuBLAS's strided product: column-major loops, with the documented checks of arguments.
#include <algorithm>
#include <cstdio>
#include <cstring>
#include <vector>

#include "stand_in.h"

namespace {
enum Outcome { DONE = 0, NO_HANDLE = 1, BAD_VALUE = 7, EXECUTION_FAILED = 13, NOT_SUPPORTED = 15 };
enum { AS_IS = 0, TRANSPOSED = 1, REAL_32F = 0, REAL_16BF = 14, DEFAULT_ALGORITHM = -1 };
enum Compute { COMPUTE_32F = 68, COMPUTE_32F_FAST_16BF = 75, COMPUTE_32F_FAST_TF32 = 77 };

struct Handle {
    bool live;
};

struct Matrices {
    const void* values;
    int type, operation;
    long rows, columns, leading, stride;

    long size() const { return type == REAL_16BF ? 2 : 4; }
    long stored_rows() const { return operation == AS_IS ? rows : columns; }
    long stored_columns() const { return operation == AS_IS ? columns : rows; }

    bool is_valid() const {
        return (operation == AS_IS || operation == TRANSPOSED) && rows >= 0 && columns >= 0 &&
               leading >= std::max(1l, stored_rows());
    }

    bool is_allocated(long batch) const {
        const long extent = (batch - 1) * stride + (stored_columns() - 1) * leading + stored_rows();
        return !rows || !columns ||
               ((uintptr_t)values % size() == 0 && allocation_of((uintptr_t)values, size() * extent));
    }

    // cuBLAS's manual, "Tensor Core Usage": the fastest kernels need multiples of 16 bytes.
    bool is_aligned(long batch) const {
        return ((uintptr_t)values | leading * size() | (batch > 1 ? stride * size() : 0)) % 16 == 0;
    }

    // One matrix, dense and untransposed, with its values rounded as tensor cores would see them.
    std::vector<float> operand(long index, int dropped_bits) const {
        std::vector<float> dense(rows * columns);
        for (long column = 0; column < columns; column++) {
            for (long row = 0; row < rows; row++) {
                const long at = operation == AS_IS ? column * leading + row : row * leading + column;
                uint32_t bits = 0;
                memcpy(&bits, (const char*)values + (index * stride + at) * size(), size());
                bits <<= 8 * (4 - size());
                if (dropped_bits && (bits & 0x7f800000) != 0x7f800000) {
                    bits = (bits + (1u << (dropped_bits - 1))) >> dropped_bits << dropped_bits;
                }
                memcpy(&dense[column * rows + row], &bits, 4);
            }
        }
        return dense;
    }
};

Outcome refuse(Outcome outcome, const char* why) {
    fprintf(stderr, "stand-in: a matrix product with %s\n", why);
    return outcome;
}
}  // namespace

extern "C" {
Outcome cublasGetProperty(int property, int* value) {
    *value = property == 0 ? setting("STAND_IN_CUBLAS_MAJOR", 12) : 4;
    return DONE;
}

Outcome cublasCreate_v2(Handle** handle) {
    *handle = new Handle{true};
    return context_status() ? NO_HANDLE : DONE;
}

Outcome cublasDestroy_v2(Handle* handle) {
    handle->live = false;
    return context_status() ? refuse(NO_HANDLE, "its context gone before its handle") : DONE;
}

Outcome cublasGemmStridedBatchedEx(Handle* handle, int a_operation, int b_operation, int m, int n, int k,
                                   const float* alpha, const void* a_values, int a_type, int lda,
                                   long long a_stride, const void* b_values, int b_type, int ldb,
                                   long long b_stride, const float* beta, float* c_values, int c_type,
                                   int ldc, long long c_stride, int batch, Compute compute, int algorithm) {
    const std::lock_guard lock(driver_lock);
    if (!handle->live || context_status()) return refuse(NO_HANDLE, "no handle or context");
    const Matrices a = {a_values, a_type, a_operation, m, k, lda, a_stride},
                   b = {b_values, b_type, b_operation, k, n, ldb, b_stride};
    const Matrices c = {c_values, c_type, AS_IS, m, n, ldc, c_stride};
    if (!a.is_valid() || !b.is_valid() || !c.is_valid() || batch < 0) return refuse(BAD_VALUE, "a bad shape");
    const bool is_reduced = compute == COMPUTE_32F_FAST_16BF || compute == COMPUTE_32F_FAST_TF32;
    const bool is_single = a_type == REAL_32F && compute == COMPUTE_32F;
    const bool is_for_ampere = is_reduced ? a_type == REAL_32F : a_type == REAL_16BF && compute == COMPUTE_32F;
    if (a_type != b_type || c_type != REAL_32F || algorithm != DEFAULT_ALGORITHM ||
        !(is_single || (is_for_ampere && device_architecture() >= 80))) {
        return refuse(NOT_SUPPORTED, "types that this device does not support");
    }
    if (!m || !n || !batch) return DONE;
    if (!a.is_allocated(batch) || !b.is_allocated(batch) || !c.is_allocated(batch)) {
        return refuse(EXECUTION_FAILED, "a matrix out of bounds");
    }
    count("products");
    if (is_counting()) {
        std::string event = is_single ? "product f32" : a_type == REAL_16BF ? "product bf16" : "product tf32";
        const bool is_aligned = a.is_aligned(batch) && b.is_aligned(batch) && c.is_aligned(batch);
        for (const int value : {m, n, k, batch, (int)(*beta != 0), (int)is_aligned})
            event += " " + std::to_string(value);
        count(event);
    }
    if (is_dry()) return DONE;
    const int dropped_bits = !is_reduced ? 0 : compute == COMPUTE_32F_FAST_TF32 ? 13 : 16;
    for (long index = 0; index < batch; index++) {
        const std::vector<float> left = a.operand(index, dropped_bits),
                                 right = b.operand(index, dropped_bits);
        for (long column = 0; column < n; column++) {
            std::vector<float> sums(m);
            for (long inner = 0; inner < k; inner++) {
                const float factor = right[column * k + inner];
                for (long row = 0; row < m; row++) sums[row] += left[inner * m + row] * factor;
            }
            float* out = c_values + index * c_stride + column * ldc;
            for (long row = 0; row < m; row++)
                out[row] = *alpha * sums[row] + (*beta == 0 ? 0 : *beta * out[row]);
        }
    }
    return DONE;
}
}
