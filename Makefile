# make run    builds mfgflow and solves the paper's non-potential game
# make test   builds it and runs every test
# make quick  rebuilds what an edit touched, and runs the tests that matter most
# make fuzz   feeds each parser generated and damaged input, under a cap on memory
# make wheel  builds a wheel for pip in dist/, and `make dist` a plain archive: both run with nothing else installed
# make lint   checks formats, lints and types
# None of them needs root. What is missing goes into CACHE.

CACHE ?= $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/mfgflow
PYTHON ?= python3
VENV := $(CACHE)/venv
REQUIREMENTS := $(VENV)/installed-$(firstword $(shell cksum tests/requirements.txt))
BINARY := $(or $(CARGO_TARGET_DIR),target)/release/mfgflow
WITH_PYTHON := PATH="$(VENV)/bin:$$PATH"
# One test runs on each core, so each takes one thread unless it asks for more.
PYTEST := $(WITH_PYTHON) MFGFLOW=$(BINARY) RAYON_NUM_THREADS=1 OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 \
	python3 -m pytest --numprocesses auto --dist worksteal

# The system's HDF5, if it can open files without locks (1.10.7 and later, but not 1.12.0), or the one in
# HDF5_DIR. Otherwise HDF5 is built from source, by a CMake from PyPI unless the system's is new enough.
HDF5 ?= $(if $(HDF5_DIR),system,$(shell pkg-config 'hdf5 >= 1.10.7' 'hdf5 != 1.12.0' 2>/dev/null && echo system || echo bundled))
ifeq ($(HDF5),bundled)
FEATURES := --features bundled-hdf5
ifeq ($(shell cmake --version 2>/dev/null | grep -E 'version (3\.(2[6-9]|[3-9][0-9])|[4-9])'),)
export CMAKE := $(CACHE)/cmake/bin/cmake
OWN_CMAKE := $(CMAKE)
endif
endif
CARGO_FLAGS := --release --locked $(FEATURES)

.PHONY: build run test quick fuzz lint python wheel dist

build: $(OWN_CMAKE)
	cargo build $(CARGO_FLAGS)

run: build
	$(BINARY) run scripts/nonpotential.rhai

test: build python
	$(WITH_PYTHON) cargo test $(CARGO_FLAGS) --lib
	$(PYTEST)

# The same optimised code and the same compiled dependencies, with the crate itself rebuilt in parts.
quick: export CARGO_PROFILE_RELEASE_INCREMENTAL := true
quick: build python
	$(WITH_PYTHON) cargo test $(CARGO_FLAGS) --lib -- --skip cuda --skip vision
	$(PYTEST) -m quick

# Each property runs for FUZZ_SECONDS. Only this crate is rebuilt for the checks on overflow.
FUZZ_SECONDS ?= 30
FUZZ_SEED ?= $(shell date +%s)000000
FUZZ_ONLY ?= property_tests
FUZZ_KILOBYTES ?= 4000000
FUZZ := cargo test $(CARGO_FLAGS) --lib --config profile.release.package.mfgflow.overflow-checks=true
fuzz: $(OWN_CMAKE)
	$(FUZZ) --no-run
	ulimit -v $(FUZZ_KILOBYTES) && FUZZ_SECONDS=$(FUZZ_SECONDS) FUZZ_SEED=$(FUZZ_SEED) \
		$(FUZZ) -- $(FUZZ_ONLY) --test-threads 1 --nocapture

lint: $(OWN_CMAKE) python
	cargo fmt --check
	cargo clippy $(CARGO_FLAGS) --all-targets -- --deny warnings
	$(WITH_PYTHON) ruff check .
	$(WITH_PYTHON) ruff format --check .
	$(WITH_PYTHON) mypy benches examples tools
	$(WITH_PYTHON) shellcheck --external-sources .ci/run $$(find slurm tests benches -name '*.sh')

# Zig links against glibc 2.17, whichever this machine has, so that the program runs on old clusters too.
PACKAGING := $(CACHE)/packaging
WITH_PACKAGING := PATH="$(PACKAGING)/bin:$$PATH" CMAKE=$(PACKAGING)/bin/cmake
RELEASE := mfgflow-$(shell sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
ARCHIVE := $(RELEASE)-$(shell uname -m)-linux
wheel: $(PACKAGING)/bin/maturin
	env -u HDF5_DIR $(WITH_PACKAGING) maturin build --release --zig --compatibility manylinux2014 --out dist

dist: wheel
	rm -rf dist/$(ARCHIVE) && mkdir dist/$(ARCHIVE)
	$(PYTHON) -m zipfile --extract dist/$(RELEASE)-*_$(shell uname -m).whl dist/$(ARCHIVE)/wheel
	install dist/$(ARCHIVE)/wheel/*.data/scripts/mfgflow dist/$(ARCHIVE)
	rm -r dist/$(ARCHIVE)/wheel && cp -r README.md docs dist/$(ARCHIVE)
	tar --create --gzip --file dist/$(ARCHIVE).tar.gz --directory dist $(ARCHIVE)
	rm -r dist/$(ARCHIVE)

$(PACKAGING)/bin/maturin:
	$(PYTHON) -m venv $(PACKAGING)
	$(PACKAGING)/bin/pip install --quiet 'cmake>=3.26' ziglang==0.17.1 maturin==1.16.0

python: $(REQUIREMENTS)

$(REQUIREMENTS):
	test -x $(VENV)/bin/pip || $(PYTHON) -m venv $(VENV)
	$(VENV)/bin/pip install --quiet --requirement tests/requirements.txt
	touch $@

$(CACHE)/cmake/bin/cmake:
	$(PYTHON) -m venv $(CACHE)/cmake
	$(CACHE)/cmake/bin/pip install --quiet 'cmake>=3.26'
