# Builds the test-only stand-ins for libcuda, libnvrtc and libcublas. docs/gpu.md describes them.
OUT ?= ../../target/cuda-stand-in
FLAGS = -std=c++17 -O2 -Wall -Wextra -Werror -fPIC -shared -U_FORTIFY_SOURCE -Wl,-soname,$(@F)
NVRTC = $(CXX) $(FLAGS) -DCOMPILER='"$(CXX)"' -DDEVICE_HEADER='"$(abspath device.h)"' \
	-DDRIVER='"$(abspath $(OUT))/libcuda.so.1"'

all: $(OUT)/libcuda.so.1 $(OUT)/libnvrtc.so.12 $(OUT)/libcublas.so.12 $(OUT)/other/libnvrtc.so.13

$(OUT)/libcuda.so.1: driver.cpp memory.cpp threads.cpp stand_in.h kernel_interface.h
	mkdir -p $(OUT)
	$(CXX) $(FLAGS) -Wl,-Bsymbolic -fno-semantic-interposition $(filter %.cpp,$^) -o $@ -ldl

# Kernels that an earlier stand-in compiled are stale.
$(OUT)/libnvrtc.so.12: nvrtc.cpp device.h kernel_interface.h $(OUT)/libcuda.so.1
	rm -rf $(OUT)/cache
	$(NVRTC) $< -o $@

# A second release, for tests of which library is chosen.
$(OUT)/other/libnvrtc.so.13: nvrtc.cpp kernel_interface.h
	mkdir -p $(@D)
	$(NVRTC) -O0 -DRELEASE='"13.0"' $< -o $@

$(OUT)/libcublas.so.12: cublas.cpp $(OUT)/libcuda.so.1
	$(CXX) $(FLAGS) -O3 $^ -Wl,-rpath,$(abspath $(OUT)) -o $@
