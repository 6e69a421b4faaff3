"""Choosing a device, what is said when there is none to use, the cache of kernels, and `doctor`."""

import ctypes.util
import re

import pytest
from conftest import ROOT, SCRIPTS, cannot_run
from machine import HAS_GPU, Machine, stand_ins

GAME = SCRIPTS / "nonpotential.rhai"
LIBRARIES = ("cuda", "nvrtc", "cublas")


@pytest.fixture
def machine(tmp_path):
    return Machine.emulated(tmp_path)


def without(machine, missing):
    if ctypes.util.find_library(missing):
        # A machine with a GPU is meant to have the libraries, also in CI.
        (pytest.skip if HAS_GPU else cannot_run)(f"this machine has a lib{missing} of its own")
    return machine.with_libraries(*(stand_ins() / f"lib{name}.so" for name in LIBRARIES if name != missing))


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
    # Of devices that NVRTC does not know, one takes its family's cubin, and one from the future takes PTX.
    assert compilations(machine.having(STAND_IN_ARCHITECTURE=87)) == ["sm_86"] * files
    assert compilations(machine.having(STAND_IN_ARCHITECTURE=120)) == ["compute_90"] * files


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
