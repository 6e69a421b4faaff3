// A stand-in for the calls of the CUDA driver API that mfgflow makes, as strict as their documentation.
//
// The environment shapes the machine: STAND_IN_DEVICES, STAND_IN_ARCHITECTURE, STAND_IN_MEMORY (bytes),
// STAND_IN_DRIVER_VERSION and STAND_IN_INIT_STATUS. STAND_IN_COUNTS names a file for a tally of calls.
#include <dlfcn.h>
#include <link.h>
#include <sys/mman.h>
#include <unistd.h>

#include <cstdio>
#include <cstring>
#include <map>
#include <set>
#include <sstream>
#include <vector>

#include "stand_in.h"

std::mutex driver_lock;

namespace {
struct Module {
    void* library = nullptr;
    int file = -1;
    Range image;
    Region shared;
    std::vector<History> history;
};

struct Function {
    std::string name;
    Module* module;
    const KernelEntry* entry;
};

struct Context {
    int users;
    // A kernel's fault spoils its context for good.
    Status fault;
    // Whether a launch may still be running, had it been on a GPU.
    bool busy;
};

bool initialised;
// The machine's own numbers of the devices that this process may see.
std::vector<int> visible;
Context contexts[16];
thread_local Context* current;
std::set<Module*> modules;

struct Tally : std::map<std::string, size_t> {
    ~Tally() {
        const char* path = getenv("STAND_IN_COUNTS");
        FILE* file = path ? fopen(path, "w") : nullptr;
        if (!file) return;
        for (const auto& [event, amount] : *this) fprintf(file, "%s\t%zu\n", event.c_str(), amount);
        fclose(file);
    }
} tally;

size_t total_memory() { return setting("STAND_IN_MEMORY", 40l << 30); }

Status refuse(Status status, const char* why) {
    fprintf(stderr, "stand-in: %s\n", why);
    return status;
}

Status device_status(int device) {
    return !initialised                                  ? NOT_INITIALIZED
           : device >= 0 && device < (int)visible.size() ? SUCCESS
                                                         : INVALID_DEVICE;
}

Status wait_for_kernels() {
    current->busy = false;
    return current->fault;
}

int find_segments(dl_phdr_info* info, size_t, void* data) {
    Module* module = (Module*)data;
    if (info->dlpi_addr != module->image.start) return 0;
    for (int index = 0; index < info->dlpi_phnum; index++) {
        const auto& segment = info->dlpi_phdr[index];
        if (segment.p_type != PT_LOAD) continue;
        module->image.bytes = segment.p_vaddr + segment.p_memsz;
        // Shared arrays have no initial values, so they are the part of a segment that is not in the file.
        module->shared.start = (info->dlpi_addr + segment.p_vaddr + segment.p_filesz) / 4 * 4;
        module->shared.bytes = info->dlpi_addr + module->image.bytes - module->shared.start;
    }
    return 1;
}

Status load_library(Module& module, const ImageHeader& header) {
    module.file = memfd_create("module", MFD_CLOEXEC);
    if (write(module.file, &header + 1, header.bytes) != (ssize_t)header.bytes) return INVALID_IMAGE;
    module.library = dlopen(("/proc/self/fd/" + std::to_string(module.file)).c_str(), RTLD_NOW);
    if (!module.library) return refuse(INVALID_IMAGE, dlerror());
    link_map* loaded;
    dlinfo(module.library, RTLD_DI_LINKMAP, &loaded);
    module.image.start = loaded->l_addr;
    dl_iterate_phdr(find_segments, &module);
    module.history.resize(module.shared.bytes / 4 + 1);
    module.shared.history = module.history.data();
    return SUCCESS;
}

// The CUDA C++ Programming Guide, "Binary Compatibility" and "PTX Compatibility": a cubin for X.y runs on X.z
// with z >= y, but only among desktop GPUs; PTX runs on any later device.
bool is_compatible(const ImageHeader& image, int device) {
    const std::set<int> tegra = {53, 62, 72, 87, 101, 110};
    if (image.is_ptx || image.architecture >= device) return image.architecture <= device;
    return image.architecture / 10 == device / 10 && !tegra.count(image.architecture) && !tegra.count(device);
}

// A kernel's name and the words of its arguments: sizes as they are, `p` for a pointer, and `x` for all else.
std::string describe(const std::string& name, Range arguments) {
    std::string text = "launch " + name;
    for (size_t index = 0; index < arguments.bytes / 8; index++) {
        const uint64_t word = ((const uint64_t*)arguments.start)[index];
        const bool is_size = word < (index ? 1ul << 24 : 1ul << 36);
        text += " " + (is_size ? std::to_string(word) : allocation_of(word, 1) ? "p" : "x");
    }
    return text;
}

// The limits of compute capabilities 7.0 to 9.0.
Status check_limits(uint3 grid, uint3 block, unsigned shared_bytes) {
    if (!grid.x || !grid.y || !grid.z || grid.x > 0x7fffffff || grid.y > 65535 || grid.z > 65535) {
        return refuse(INVALID_VALUE, "a grid that is empty or too large");
    }
    const size_t threads = (size_t)block.x * block.y * block.z;
    if (!threads || threads > 1024 || block.z > 64)
        return refuse(INVALID_VALUE, "a block that is empty or too large");
    return shared_bytes > 48 << 10 ? refuse(INVALID_VALUE, "too much shared memory") : SUCCESS;
}
}  // namespace

Status context_status() {
    return !initialised ? NOT_INITIALIZED : current && current->users ? SUCCESS : INVALID_CONTEXT;
}
int device_architecture() { return setting("STAND_IN_ARCHITECTURE", 80); }
void count(const std::string& event, size_t amount) { tally[event] += amount; }

#define REQUIRE(check) \
    if (const Status status = (check)) return status
#define IN_CONTEXT                           \
    const std::lock_guard lock(driver_lock); \
    REQUIRE(context_status())

extern "C" {
Status cuDriverGetVersion(int* version) {
    *version = setting("STAND_IN_DRIVER_VERSION", 12040);
    return SUCCESS;
}

Status cuGetErrorName(Status status, const char** name) {
    static const std::map<Status, const char*> names = {
#define NAMED(status) {status, "CUDA_ERROR_" #status}
        NAMED(INVALID_VALUE),      NAMED(OUT_OF_MEMORY),     NAMED(NOT_INITIALIZED),
        NAMED(NO_DEVICE),          NAMED(INVALID_DEVICE),    NAMED(INVALID_IMAGE),
        NAMED(INVALID_CONTEXT),    NAMED(NO_BINARY_FOR_GPU), NAMED(INVALID_HANDLE),
        NAMED(NOT_FOUND),          NAMED(ILLEGAL_ADDRESS),   NAMED(LAUNCH_OUT_OF_RESOURCES),
        NAMED(MISALIGNED_ADDRESS), NAMED(LAUNCH_FAILED)};
    *name = names.count(status) ? names.at(status) : nullptr;
    return *name ? SUCCESS : INVALID_VALUE;
}

// From 12.9, the real NVRTC asks the driver for the private calls behind its own cache.
Status cuGetExportTable(const void**, const void*) { return NOT_FOUND; }

Status cuInit(unsigned flags) {
    const std::lock_guard lock(driver_lock);
    if (flags) return INVALID_VALUE;
    if (initialised) return SUCCESS;
    REQUIRE((Status)setting("STAND_IN_INIT_STATUS", 0));
    const int devices = setting("STAND_IN_DEVICES", 1);
    if (const char* list = getenv("CUDA_VISIBLE_DEVICES")) {
        // The list ends at its first entry that is not a device.
        std::istringstream entries(list);
        for (int device; entries >> device && device >= 0 && device < devices; entries.ignore())
            visible.push_back(device);
    } else {
        for (int device = 0; device < devices; device++) visible.push_back(device);
    }
    initialised = !visible.empty();
    return initialised ? SUCCESS : NO_DEVICE;
}

Status cuDeviceGetCount(int* count) {
    *count = visible.size();
    return device_status(0);
}

Status cuDeviceGet(int* device, int ordinal) {
    *device = ordinal;
    return device_status(ordinal);
}

Status cuDeviceGetName(char* name, int length, int device) {
    REQUIRE(device_status(device));
    snprintf(name, length, "Stand-in GPU %d", visible[device]);
    return SUCCESS;
}

Status cuDeviceTotalMem_v2(size_t* bytes, int device) {
    *bytes = total_memory();
    return device_status(device);
}

Status cuDeviceGetAttribute(int* value, int attribute, int device) {
    REQUIRE(device_status(device));
    enum { MULTIPROCESSORS = 16, MAJOR = 75, MINOR = 76 };
    // With one multiprocessor grids are small, so that modest sizes already make kernels loop.
    const int architecture = device_architecture();
    const std::map<int, int> known = {
        {MULTIPROCESSORS, 1}, {MAJOR, architecture / 10}, {MINOR, architecture % 10}};
    if (!known.count(attribute)) return refuse(INVALID_VALUE, "an attribute that is not emulated");
    *value = known.at(attribute);
    return SUCCESS;
}

Status cuDevicePrimaryCtxRetain(Context** context, int device) {
    const std::lock_guard lock(driver_lock);
    REQUIRE(device_status(device));
    *context = &contexts[device];
    contexts[device].users++;
    return SUCCESS;
}

Status cuDevicePrimaryCtxRelease_v2(int device) {
    const std::lock_guard lock(driver_lock);
    REQUIRE(device_status(device));
    if (!contexts[device].users) return refuse(INVALID_CONTEXT, "a context released too often");
    if (!--contexts[device].users) contexts[device] = {};
    return SUCCESS;
}

Status cuCtxSetCurrent(Context* context) {
    current = context;
    return initialised ? SUCCESS : NOT_INITIALIZED;
}

Status cuCtxSynchronize() {
    IN_CONTEXT;
    count("waits");
    return wait_for_kernels();
}

Status cuMemGetInfo_v2(size_t* free, size_t* total) {
    IN_CONTEXT;
    *total = total_memory();
    *free = *total - bytes_in_use();
    return SUCCESS;
}

Status cuMemAlloc_v2(uintptr_t* address, size_t bytes) {
    IN_CONTEXT;
    if (!bytes) return refuse(INVALID_VALUE, "an allocation of no bytes");
    REQUIRE(current->fault);
    if (bytes > total_memory() - bytes_in_use()) return OUT_OF_MEMORY;
    count("allocations");
    *address = allocate(bytes);
    return *address ? SUCCESS : OUT_OF_MEMORY;
}

Status cuMemFree_v2(uintptr_t address) {
    IN_CONTEXT;
    count("frees");
    return release(address) ? SUCCESS : refuse(INVALID_VALUE, "a free of what is not allocated");
}

Status cuMemsetD32_v2(uintptr_t address, unsigned word, size_t words) {
    IN_CONTEXT;
    if (address % 4 || !allocation_of(address, 4 * words))
        return refuse(INVALID_VALUE, "a memset out of bounds");
    set_words(address, word, words);
    return SUCCESS;
}

Status cuMemcpyHtoD_v2(uintptr_t to, const void* from, size_t bytes) {
    IN_CONTEXT;
    if (!allocation_of(to, bytes)) return refuse(INVALID_VALUE, "an upload out of bounds");
    REQUIRE(wait_for_kernels());
    count("uploads");
    count("bytes uploaded", bytes);
    if (!is_dry()) memcpy((void*)to, from, bytes);
    return SUCCESS;
}

Status cuMemcpyDtoH_v2(void* to, uintptr_t from, size_t bytes) {
    IN_CONTEXT;
    if (!allocation_of(from, bytes)) return refuse(INVALID_VALUE, "a download out of bounds");
    REQUIRE(wait_for_kernels());
    // Metrics are a few numbers. Anything longer is an array.
    count(bytes > 256 ? "array downloads" : "metric downloads");
    count("bytes downloaded", bytes);
    if (!is_counting()) {
        memcpy(to, (void*)from, bytes);
        return SUCCESS;
    }
    static uint32_t state;
    for (size_t index = 0; index < bytes / 4; index++)
        ((float*)to)[index] = 0.5f + ((state = 1664525 * state + 1013904223) >> 8) / 16777216.0f;
    return SUCCESS;
}

Status cuModuleLoadData(Module** loaded, const void* image) {
    IN_CONTEXT;
    Module* module = new Module;
    const ImageHeader& header = *(const ImageHeader*)image;
    const bool is_ours = !memcmp(image, IMAGE_MAGIC, sizeof IMAGE_MAGIC);
    if (is_ours && !is_compatible(header, device_architecture())) return NO_BINARY_FOR_GPU;
    if (!is_dry()) REQUIRE(is_ours ? load_library(*module, header) : INVALID_IMAGE);
    count("modules");
    modules.insert(*loaded = module);
    return SUCCESS;
}

Status cuModuleUnload(Module* module) {
    IN_CONTEXT;
    if (current->busy)
        current->fault = refuse(LAUNCH_FAILED, "a module unloaded while kernels may be running");
    if (!modules.erase(module)) return INVALID_HANDLE;
    if (module->library) {
        dlclose(module->library);
        close(module->file);
    }
    return SUCCESS;
}

Status cuModuleGetFunction(Function** function, Module* module, const char* name) {
    IN_CONTEXT;
    if (!modules.count(module)) return INVALID_HANDLE;
    const void* entry = is_dry() ? nullptr : dlsym(module->library, (std::string("entry_") + name).c_str());
    if (!entry && !is_dry()) return NOT_FOUND;
    *function = new Function{name, module, (const KernelEntry*)entry};
    return SUCCESS;
}

Status cuLaunchKernel(Function* function, unsigned grid_x, unsigned grid_y, unsigned grid_z, unsigned block_x,
                      unsigned block_y, unsigned block_z, unsigned shared_bytes, void* stream,
                      void** parameters, void** extra) {
    IN_CONTEXT;
    if (stream || !modules.count(function->module)) return refuse(INVALID_HANDLE, "a stale kernel or stream");
    const uint3 grid = {grid_x, grid_y, grid_z}, block = {block_x, block_y, block_z};
    REQUIRE(check_limits(grid, block, shared_bytes));
    // Only the packed form says how long the arguments are.
    if (parameters || !extra) return refuse(INVALID_VALUE, "arguments that are not packed");
    Range arguments;
    for (; *extra; extra += 2) {
        enum { BUFFER_POINTER = 1, BUFFER_SIZE = 2 };
        if (*extra == (void*)BUFFER_POINTER)
            arguments.start = (uintptr_t)extra[1];
        else if (*extra == (void*)BUFFER_SIZE)
            arguments.bytes = *(size_t*)extra[1];
        else
            return INVALID_VALUE;
    }
    count("launches");
    count("kernel " + function->name);
    if (is_counting()) count(describe(function->name, arguments));
    if (is_dry()) return SUCCESS;
    const KernelEntry* entry = function->entry;
    if (arguments.bytes != entry->argument_bytes() || arguments.bytes > 4096) {
        return refuse(INVALID_VALUE, ("arguments of the wrong size for kernel " + function->name).c_str());
    }
    if (block.x * block.y * block.z > entry->most_threads) {
        return refuse(LAUNCH_OUT_OF_RESOURCES, "a block beyond the kernel's launch bounds");
    }
    // As on a GPU, the launch succeeds, and a fault shows when the host next waits.
    const Module& module = *function->module;
    current->busy = true;
    if (!current->fault) {
        current->fault =
            run_kernel({function->name.c_str(), entry, grid, block, arguments, module.image, module.shared});
    }
    return SUCCESS;
}
}
