"""Choosing a device, what is said when there is none to use, the cache of kernels, and `doctor`."""

import ctypes.util
import re

import pytest
from conftest import ROOT, SCRIPTS, cannot_run
from machine import HAS_GPU, Machine, stand_ins

GAME = SCRIPTS / "nonpotential.rhai"
LIBRARIES = {"cuda": "libcuda.so.1", "nvrtc": "libnvrtc.so.12", "cublas": "libcublas.so.12"}


@pytest.fixture
def machine(tmp_path):
    return Machine.emulated(tmp_path)


def without(machine, missing):
    if ctypes.util.find_library(missing):
        # A machine with a GPU is meant to have the libraries, also in CI.
        (pytest.skip if HAS_GPU else cannot_run)(f"this machine has a lib{missing} of its own")
    return machine.with_libraries(
        *(stand_ins() / file for name, file in LIBRARIES.items() if name != missing)
    )


def refusal(machine, *options):
    """The message with which a run is refused, before it has stored anything."""
    outcome = machine.run("run", GAME, "--out", "run", *options, status=2)
    assert not (machine.folder / "run").exists()
    assert outcome.stderr.startswith("error: ") and outcome.stderr.count("error: ") == 1
    return outcome.stderr


@pytest.mark.parametrize(
    ("missing", "cause", "remedy"),
    [
        ("cuda", "no NVIDIA driver", "--gres=gpu:1"),
        ("nvrtc", "libnvrtc.so", "module load cuda"),
        ("cublas", "libcublas.so", "module load cuda"),
    ],
)
def test_a_missing_library_is_named_with_its_remedy(machine, missing, cause, remedy):
    machine = without(machine, missing)
    message = refusal(machine, "--device", "cuda")
    assert cause in message and remedy in message
    said = machine.run("check", GAME, "--device", "auto").stderr
    assert "chose the CPU" in said and cause in said
    report = machine.run("doctor", "--only", "fill", status=0 if missing == "cuda" else 1).stdout
    assert cause in report and re.search(r"cpu .*\n  fill +ok", report)


@pytest.mark.parametrize(
    ("variables", "options", "expected"),
    [
        ({"CUDA_VISIBLE_DEVICES": ""}, [], 'sees no GPU (CUDA_VISIBLE_DEVICES is "")'),
        ({"STAND_IN_DEVICES": 2}, ["--device", "cuda:2"], "no device cuda:2; use cuda:0 to cuda:1"),
        ({"STAND_IN_INIT_STATUS": 34}, [], "take the stubs folder off LD_LIBRARY_PATH"),
        ({"STAND_IN_INIT_STATUS": 803}, [], "cannot start (CUDA error 803); check that `nvidia-smi` works"),
        ({"STAND_IN_DRIVER_VERSION": 10020}, [], "supports CUDA 10.2; update it"),
        ({"STAND_IN_NVRTC_VERSION": "13.0"}, [], "too new for the driver, which supports CUDA 12.4"),
        ({"STAND_IN_NVRTC_VERSION": "10.2"}, [], "NVRTC 10.2 is older than 11.2"),
        ({"STAND_IN_CUBLAS_MAJOR": 10}, [], "cuBLAS 10.4 is too old"),
        ({"STAND_IN_ARCHITECTURE": 60}, [], "load an older CUDA toolkit"),
        ({"STAND_IN_ARCHITECTURE": 70}, ["--device", "cuda", "--precision", "bf16"], "use --precision f32"),
        ({}, ["--precision", "tf32"], "add --device cuda"),
        ({"STAND_IN_MEMORY": 8 << 20}, [], "on cuda:0 (Stand-in GPU 0, sm_80); lower `particles`"),
    ],
)
def test_an_unusable_device_is_refused_with_its_remedy(machine, variables, options, expected):
    assert expected in refusal(machine.having(**variables), *(options or ["--device", "cuda"]))


def test_a_device_whose_memory_is_taken_says_so(machine):
    said = machine.having(STAND_IN_MEMORY=1 << 20).run("run", GAME, "--device", "cuda", status=1).stderr
    assert "ran out of memory" in said and "1.0 MB free" in said


def test_auto_takes_the_first_visible_device(machine):
    machine = machine.having(STAND_IN_DEVICES=4, CUDA_VISIBLE_DEVICES="3,1")
    assert "chose cuda:0 (Stand-in GPU 3, sm_80)" in machine.run("check", GAME, "--device", "auto").stderr
    report = machine.run("doctor", "--only", "fill").stdout
    assert re.findall(r"^cuda:(\d) \(Stand-in GPU (\d)", report, re.MULTILINE) == [("0", "3"), ("1", "1")]


def compilations(machine):
    said = machine.having(MFGFLOW_LOG="debug").run("check", GAME, "--device", "cuda").stderr
    return re.findall(r"compiling \S+ for (\w+)", said)


def test_kernels_are_cached_by_architecture_and_compiler(machine):
    machine, files = machine.dry(), len(list(ROOT.glob("kernels/*.cu")))
    assert compilations(machine) == ["sm_80"] * files
    assert compilations(machine) == []
    assert compilations(machine.having(STAND_IN_NVRTC_VERSION="12.6")) == ["sm_80"] * files
    assert compilations(machine.having(STAND_IN_ARCHITECTURE=90)) == ["sm_90"] * files


@pytest.mark.parametrize(
    ("nvrtc", "device", "expected"),
    [
        # A desktop or server GPU that NVRTC does not know takes its family's cubin, and never a Jetson's.
        ("11.7", 89, "sm_86"),
        ("12.8", 103, "sm_100"),
        # A Jetson runs no cubin but its own, and a GPU from the future none at all.
        ("12.4", 87, "sm_87"),
        ("11.2", 87, "compute_86"),
        ("12.4", 120, "compute_90"),
    ],
)
def test_each_gpu_gets_code_that_it_can_run(machine, nvrtc, device, expected):
    machine = machine.dry().having(STAND_IN_NVRTC_VERSION=nvrtc, STAND_IN_ARCHITECTURE=device)
    assert set(compilations(machine)) == {expected}


@pytest.mark.parametrize(
    ("driver", "device", "chosen"), [(12040, 80, "12.4"), (13000, 70, "12.4"), (13000, 80, "13.0")]
)
def test_the_newest_libraries_that_suit_are_chosen_by_their_versioned_names(machine, driver, device, chosen):
    """A toolkit's folder comes first on the path, with a stub for the driver and CUDA 13's NVRTC."""
    toolkit = machine.folder / "toolkit"
    toolkit.mkdir()
    (toolkit / "libcuda.so").write_text("a stub")
    for name in ("libnvrtc.so", "libnvrtc.so.13"):
        (toolkit / name).symlink_to(stand_ins() / "other/libnvrtc.so.13")
    paths = f"{toolkit}:{machine.environment['LD_LIBRARY_PATH']}"
    machine = machine.dry().having(
        LD_LIBRARY_PATH=paths, STAND_IN_DRIVER_VERSION=driver, STAND_IN_ARCHITECTURE=device
    )
    machine.run("check", GAME, "--device", "cuda")
    assert re.search(rf"NVRTC +{chosen},", machine.run("doctor", "--only", "fill", "--device", "cpu").stdout)


def test_cuda_11_is_found_under_the_names_that_pip_gives_it(machine):
    machine = without(machine, "nvrtc").dry()
    (machine.folder / "libraries/libnvrtc.so.11.2").symlink_to(stand_ins() / "libnvrtc.so.12")
    (machine.folder / "libraries/libcublas.so.12").rename(machine.folder / "libraries/libcublas.so.11")
    assert compilations(machine.having(STAND_IN_NVRTC_VERSION="11.8", STAND_IN_CUBLAS_MAJOR=11))


def test_a_damaged_or_unwritable_cache_costs_only_time(machine):
    machine = machine.dry()
    files = len(compilations(machine))
    entry = next((machine.folder / "cache").iterdir())
    entry.write_bytes(entry.read_bytes()[:-1])
    assert [len(compilations(machine)) for _ in range(2)] == [1, 0]

    blocked = machine.having(MFGFLOW_KERNEL_CACHE=entry / "below a file")
    assert len(compilations(blocked)) == files
    assert blocked.run("check", GAME, "--device", "cuda").stderr.count("MFGFLOW_KERNEL_CACHE") == 1


def test_doctor_reports_on_the_machine_and_runs_every_kernel(machine):
    outcome = machine.run("doctor")
    for library in LIBRARIES:
        assert f"12.4, {stand_ins()}/lib{library}.so" in outcome.stdout
    _, cpu, gpu, verdict = outcome.stdout.split("\n\n")
    assert cpu.startswith("cpu") and gpu.startswith("cuda:0") and verdict == "All checks passed.\n"
    for report in (cpu, gpu):
        assert re.search(r"\d GB/s", report) and re.search(r"\d GFLOP/s", report)
    texts = (path.read_text() for path in ROOT.glob("kernels/**/*.cu"))
    kernels = {name for text in texts for name in re.findall(r"^KERNEL (\w+)", text, re.MULTILINE)}
    assert kernels == {
        event.removeprefix("kernel ") for event in outcome.counts if event.startswith("kernel ")
    }


def test_doctor_refuses_a_check_that_it_does_not_have(machine):
    assert "did you mean `matmul`?" in machine.run("doctor", "--only", "matmull", status=2).stderr
