"""Formulas as machine code: the interpreter's bits, from pages that are never writable and executable."""

import ctypes
import re
import subprocess
from pathlib import Path

import pytest
from conftest import BINARY, cannot_run
from interruption import SOLVE, assert_same_bits, checkpoints, start, wait_for

pytestmark = pytest.mark.quick

HAS_AVX2 = " avx2 " in Path("/proc/cpuinfo").read_text()
# From Linux's prctl.h. Under this rule, no page may become executable.
PR_SET_MDWE, PR_MDWE_REFUSE_EXEC_GAIN = 65, 1


@pytest.fixture(autouse=True)
def processor():
    if not HAS_AVX2:
        cannot_run("machine code needs AVX2")


def test_every_way_of_running_formulas_gives_the_same_bits(mfgflow):
    first, *others = (
        mfgflow.run(SOLVE, env={"MFGFLOW_FORMULAS": how}) for how in ("interpreted", "avx2", "")
    )
    assert "formulas are interpreted" in first.stderr
    for done in others:
        assert "formulas run as machine code" in done.stderr
        assert_same_bits(done.folder, first.folder)
    assert "`interpreted` or `avx2`" in mfgflow.run(SOLVE, env={"MFGFLOW_FORMULAS": "fast"}, status=2).stderr


def test_no_page_is_writable_and_executable(mfgflow):
    with start(
        mfgflow,
        "run",
        mfgflow.script(SOLVE),
        "--out",
        "run",
        "--set",
        "epochs=99999",
        "--checkpoint-every",
        0,
    ) as run:
        try:
            wait_for(lambda: checkpoints(mfgflow.folder / "run"), "a checkpoint")
            pages = [line.split() for line in Path(f"/proc/{run.pid}/maps").read_text().splitlines()]
        finally:
            run.kill()
    # A mapping with no file has five fields.
    assert any(fields[1] == "r-xp" and len(fields) == 5 for fields in pages)
    assert not [fields for fields in pages if "wx" in fields[1]]


def test_a_system_that_forbids_executable_memory_gets_the_interpreter(mfgflow):
    def forbid():
        ctypes.CDLL(None).prctl(PR_SET_MDWE, PR_MDWE_REFUSE_EXEC_GAIN, 0, 0, 0)

    command = [BINARY, "run", mfgflow.script(SOLVE), "--out", mfgflow.folder / "forbidden"]
    done = subprocess.run(command, preexec_fn=forbid, capture_output=True, text=True, check=True)
    assert "forbids executable memory" in done.stderr
    assert_same_bits(mfgflow.folder / "forbidden", mfgflow.run(SOLVE).folder)


def test_no_vector_instruction_is_left_as_a_function():
    """One that a loop calls, where it should have been inlined, is several times as slow."""
    listed = subprocess.run(["nm", "--demangle", BINARY], capture_output=True, text=True, check=True).stdout
    assert "mfgflow::device::cpu" in listed
    assert re.findall(r"core_arch::x86::(?:avx|fma)\S*", listed) == []
