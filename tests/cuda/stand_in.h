// What the parts of the stand-in driver share.
#pragma once
#include <cstddef>
#include <cstdint>
#include <cstdlib>
#include <mutex>
#include <string>

#include "kernel_interface.h"

// The values of CUresult.
enum Status {
    SUCCESS = 0,
    INVALID_VALUE = 1,
    OUT_OF_MEMORY = 2,
    NOT_INITIALIZED = 3,
    NO_DEVICE = 100,
    INVALID_DEVICE = 101,
    INVALID_IMAGE = 200,
    INVALID_CONTEXT = 201,
    NO_BINARY_FOR_GPU = 209,
    INVALID_HANDLE = 400,
    NOT_FOUND = 500,
    ILLEGAL_ADDRESS = 700,
    LAUNCH_OUT_OF_RESOURCES = 701,
    MISALIGNED_ADDRESS = 716,
    LAUNCH_FAILED = 719,
};

inline long setting(const char* name, long otherwise) {
    const char* text = getenv(name);
    return text ? atol(text) : otherwise;
}

// A dry driver checks calls but runs nothing, and its memory reads as zeros.
inline bool is_dry() { return setting("STAND_IN_DRY", 0); }
// At STAND_IN_DRY=2 it also tallies the sizes of every launch and product, for benches/gpu_model.py. Its memory
// then reads as noise around 1, on which a whole job runs to its end.
inline bool is_counting() { return setting("STAND_IN_DRY", 0) == 2; }

struct Range {
    uintptr_t start = 0;
    size_t bytes = 0;

    bool holds(uintptr_t address, size_t size) const {
        return size <= bytes && address - start <= bytes - size;
    }
};

// The last accesses to four bytes. A phase is one block's run between two barriers; phases count up.
struct History {
    uint32_t write_phase, read_phase;
    uint16_t writer, reader;
};

struct Region : Range {
    History* history = nullptr;
};

// memory.cpp
void* reserve(size_t bytes);
uintptr_t allocate(size_t bytes);
bool release(uintptr_t address);
void set_words(uintptr_t address, uint32_t word, size_t count);
size_t bytes_in_use();
// The live allocation that holds all these bytes, if any.
const Region* allocation_of(uintptr_t address, size_t bytes);

// threads.cpp
struct Launch {
    const char* name;
    const KernelEntry* entry;
    uint3 grid, block;
    Range arguments;
    // The module's constants and code, and its variables, which are its shared memory.
    Range image;
    Region shared;
};
Status run_kernel(const Launch& launch);

// driver.cpp, for the stand-in cuBLAS
extern std::mutex driver_lock;
Status context_status();
int device_architecture();
void count(const std::string& event, size_t amount = 1);
