"""Every kernel, and those generated for every shipped script, through NVIDIA's own compilers."""

import re

import numpy as np
import toolchain
from conftest import ROOT, SCRIPTS
from machine import Machine, stand_ins

# Couplings of each kind in 100 dimensions, with thousands of nodes.
WIDE_GAME = """
let d = 100;
let centres = [0, 1, 2, 3].map(|k| zeros(d).map(|zero, i| cos(i * (k + 1))));
let wells = potential(|x| {
    let total = 0;
    for centre in centres { total += exp(-norm2(x - centre) / d); }
    -ln(total)
});
let chain = potential(|x| {
    let total = 0;
    for i in 1..d { total += (x[i] - x[i - 1] ** 2) ** 2 + (1 - x[i]) ** 2; }
    total
});
solve(game(#{
    initial: gaussian(zeros(d), 1.0),
    running: wells + chain + density(|x, p| p) + kernel(|x, y| tanh(dot(x, y)))
        + kernel(|x, y| exp(-sum(abs(x - y)) / d)),
    terminal: moments(|y| y * y, |x, m| norm(x - m)),
}), #{ particles: 64, epochs: 1, updates: 1, flow: #{ updates: 1 } });
"""

# What a script is given, if its text asks for it.
SETTINGS = {
    'param("epochs"': "epochs=1",
    'param("seconds"': "seconds=0.2",
    # Scripts on image sets trace no formula, and would spend minutes on the host.
    'param("data"': "data=absent",
    'side("source")': "source=points.npy",
    'side("target")': "target=points.npy",
}


def assert_no_spills(usages):
    assert {usage.architecture for usage in usages} == {70, 80, 90}
    assert [usage for usage in usages if usage.spilled] == []
    # Sine and cosine keep a small array on the stack for huge angles. More would be a spill by another name.
    assert [usage for usage in usages if usage.stack > 32] == []


def test_the_kernels_of_every_operation_assemble_without_spills(tmp_path):
    programs = tmp_path / "programs"
    Machine.emulated(tmp_path).uncached().having(STAND_IN_SOURCES=programs).run("doctor", "--device", "cuda")
    usages = toolchain.assemble_all(programs)
    files = {path.name for path in ROOT.glob("kernels/**/*.cu")}
    assert {usage.program.split()[0] for usage in usages} == files
    assert_no_spills(usages)


def test_the_formulas_of_every_shipped_script_assemble_without_spills(tmp_path):
    """Each script also runs at its full size, on a device that checks every call and computes nothing."""
    programs, machine = tmp_path / "programs", Machine.emulated(tmp_path).dry()
    (tmp_path / "wide.rhai").write_text(WIDE_GAME)
    np.save(tmp_path / "points.npy", np.random.default_rng(0).normal(size=(500, 3)))
    # What this puts in the cache is not recorded again.
    machine.run("check", "wide.rhai", "--device", "cuda")
    for script in [*sorted(SCRIPTS.glob("*.rhai")), tmp_path / "wide.rhai"]:
        text = script.read_text()
        settings = [word for sign, value in SETTINGS.items() if sign in text for word in ("--set", value)]
        recorder = machine.having(STAND_IN_SOURCES=programs)
        outcome = recorder.run("run", script, *settings, "--device", "cuda", status=None)
        assert "stand-in:" not in outcome.stderr, outcome.stderr
        # A script may stop for want of its data, or at results that are all zero, if it traces no formula.
        traces = re.search(r"\b(potential|kernel|moments|density|baseline)\(", text)
        assert outcome.status == 0 or not traces, f"{script}:\n{outcome.stderr}"
    assert_no_spills(toolchain.assemble_all(programs))


def test_the_host_code_drives_the_real_nvrtc(tmp_path):
    libraries = [stand_ins() / "libcuda.so.1", stand_ins() / "libcublas.so.12"]
    libraries += toolchain.nvrtc_path().parent.glob("libnvrtc*")
    machine = Machine.emulated(tmp_path).dry().with_libraries(*libraries).having(STAND_IN_ARCHITECTURE=90)
    machine.run("run", SCRIPTS / "nonpotential.rhai", "--set", "epochs=1", "--device", "cuda")
    images = [entry.read_bytes().partition(b"\n")[2][32:] for entry in (tmp_path / "cache").iterdir()]
    # A cubin is an ELF file that names its architecture in the header's flags.
    assert all(image.startswith(b"\x7fELF") and 90 in image[48:50] for image in images)
    assert any(b"map_points" in image for image in images)
