// A stand-in for NVRTC that compiles the same text with the host's compiler.
//
// STAND_IN_SOURCES names a folder that receives every program, for the real NVRTC to compile.
// STAND_IN_REPLACE and STAND_IN_WITH edit the text first, which is how tests break a kernel.
#include <unistd.h>

#include <algorithm>
#include <cstring>
#include <filesystem>
#include <fstream>
#include <map>
#include <sstream>
#include <string>
#include <vector>

#include "kernel_interface.h"

namespace fs = std::filesystem;

namespace {
enum Result { SUCCESS = 0, INVALID_OPTION = 5, COMPILATION = 6 };

#ifndef RELEASE
#define RELEASE "12.4"
#endif

std::pair<int, int> release() {
    const char* version = getenv("STAND_IN_NVRTC_VERSION");
    std::pair<int, int> found;
    sscanf(version ? version : RELEASE, "%d.%d", &found.first, &found.second);
    return found;
}

// Those of each release from Volta on, as NVRTC's manuals list them under --gpu-architecture.
const std::vector<int> ARCHITECTURES = [] {
    using List = std::vector<int>;
    if (release() >= std::pair(13, 0)) return List{75, 80, 86, 87, 88, 89, 90, 100, 103, 110, 120, 121};
    if (release() >= std::pair(12, 8)) return List{70, 72, 75, 80, 86, 87, 89, 90, 100, 101, 120};
    if (release() >= std::pair(11, 8)) return List{70, 72, 75, 80, 86, 87, 89, 90};
    return release() >= std::pair(11, 5) ? List{70, 72, 75, 80, 86, 87} : List{70, 72, 75, 80, 86};
}();

struct Program {
    std::string name, log, image;
    std::map<std::string, std::string> files;
    bool is_ptx = false;
};

std::string edited(std::string text) {
    const char *from = getenv("STAND_IN_REPLACE"), *to = getenv("STAND_IN_WITH");
    const size_t at = from && to ? text.find(from) : text.npos;
    return at == text.npos ? text : text.replace(at, strlen(from), to);
}

std::string contents(const fs::path& path) {
    std::ostringstream text;
    text << std::ifstream(path).rdbuf();
    return text.str();
}

void write_files(const Program& program, const fs::path& folder) {
    fs::create_directories(folder);
    for (const auto& [name, text] : program.files) std::ofstream(folder / name) << text;
}

std::string fingerprint(const Program& program) {
    std::string all;
    for (const auto& file : program.files) all += file.second;
    return program.name + "-" + std::to_string(std::hash<std::string>()(all));
}

void record(const Program& program, const std::string& options) {
    const char* root = getenv("STAND_IN_SOURCES");
    if (!root) return;
    const fs::path folder = fs::path(root) / fingerprint(program);
    write_files(program, folder);
    std::ofstream(folder / "options") << options;
}

// The sanitisers' hooks are defined by the stand-in driver, so their own libraries are not linked.
bool compile(Program& program, const fs::path& library) {
    fs::create_directories(library.parent_path());
    std::string pattern = library.string() + "-XXXXXX";
    if (!mkdtemp(pattern.data())) return false;
    const fs::path folder = pattern;
    write_files(program, folder);
    std::string unit = "#include \"" DEVICE_HEADER "\"\n#include \"" + program.name + "\"\n";
    std::istringstream lines(program.files[program.name]);
    for (std::string line; getline(lines, line);) {
        if (line.rfind("KERNEL ", 0) == 0)
            unit += "EXPORT_KERNEL(" + line.substr(7, line.find('(') - 7) + ")\n";
    }
    std::ofstream(folder / "unit.cpp") << unit;
    const std::string command =
        "cd '" + pattern +
        "' && " COMPILER
        " -std=c++17 -O1 -pipe -fPIC -shared -nostdinc -nostdlib"
        " -fvisibility=hidden -fno-gnu-unique -fno-exceptions -fno-math-errno -fno-strict-aliasing -fno-plt"
        " -fsanitize=thread,bounds --param tsan-instrument-func-entry-exit=0"
        " unit.cpp '" DRIVER "' -lm -lc -o module.so 2>log";
    const bool compiled = system(command.c_str()) == 0;
    program.log = contents(folder / "log");
    if (compiled) fs::rename(folder / "module.so", library);
    fs::remove_all(folder);
    return compiled;
}

Result copy_out(const std::string& text, char* to) {
    memcpy(to, text.c_str(), text.size() + 1);
    return SUCCESS;
}
}  // namespace

extern "C" {
Result nvrtcVersion(int* major, int* minor) {
    *major = release().first;
    *minor = release().second;
    return SUCCESS;
}

Result nvrtcGetNumSupportedArchs(int* count) {
    *count = ARCHITECTURES.size();
    return SUCCESS;
}

Result nvrtcGetSupportedArchs(int* architectures) {
    std::copy(ARCHITECTURES.begin(), ARCHITECTURES.end(), architectures);
    return SUCCESS;
}

Result nvrtcCreateProgram(Program** program, const char* source, const char* name, int headers,
                          const char* const* texts, const char* const* names) {
    *program = new Program;
    (*program)->name = name;
    (*program)->files[name] = edited(source);
    for (int header = 0; header < headers; header++) (*program)->files[names[header]] = edited(texts[header]);
    return SUCCESS;
}

Result nvrtcDestroyProgram(Program** program) {
    delete *program;
    *program = nullptr;
    return SUCCESS;
}

Result nvrtcCompileProgram(Program* program, int count, const char* const* options) {
    ImageHeader header = {};
    std::string others;
    for (int index = 0; index < count; index++) {
        if (sscanf(options[index], "--gpu-architecture=compute_%d", &header.architecture) == 1) {
            header.is_ptx = program->is_ptx = true;
        } else if (sscanf(options[index], "--gpu-architecture=sm_%d", &header.architecture) != 1) {
            others += std::string(options[index]) + "\n";
        }
    }
    if (!std::count(ARCHITECTURES.begin(), ARCHITECTURES.end(), header.architecture)) return INVALID_OPTION;
    record(*program, others);
    if (!getenv("STAND_IN_DRY")) {
        // Tests that start mfgflow with an empty cache still share this one.
        const fs::path library = fs::path(DRIVER).parent_path() / "cache/host" / fingerprint(*program);
        if (!fs::exists(library) && !compile(*program, library)) return COMPILATION;
        program->image = contents(library);
    }
    memcpy(header.magic, IMAGE_MAGIC, sizeof IMAGE_MAGIC);
    header.bytes = program->image.size();
    program->image.insert(0, (const char*)&header, sizeof header);
    return SUCCESS;
}

Result nvrtcGetProgramLogSize(Program* program, size_t* size) {
    *size = program->log.size() + 1;
    return SUCCESS;
}

Result nvrtcGetProgramLog(Program* program, char* log) { return copy_out(program->log, log); }

// A virtual architecture yields no cubin.
Result nvrtcGetCUBINSize(Program* program, size_t* size) {
    *size = program->is_ptx ? 0 : program->image.size() + 1;
    return SUCCESS;
}

Result nvrtcGetCUBIN(Program* program, char* image) {
    return program->is_ptx ? SUCCESS : copy_out(program->image, image);
}

Result nvrtcGetPTXSize(Program* program, size_t* size) {
    *size = program->image.size() + 1;
    return SUCCESS;
}

Result nvrtcGetPTX(Program* program, char* image) { return copy_out(program->image, image); }
}
