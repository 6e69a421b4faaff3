"""Runs two builds of mfgflow on the same small problems, and compares all that they store, bit for bit.

    python3 tools/same_bits.py OLD_BINARY NEW_BINARY [--only WORD] [--keep FOLDER]

It is the check of a change that should alter no result. The problems are every shipped script, each particle
update, estimator and baseline, and a run that the old build begins and each build goes on with.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path

import h5py
import numpy as np
from safetensors import safe_open

ROOT = Path(__file__).resolve().parent.parent
# What says when, where and by which version a run was made.
UNREPEATABLE = {"seconds", "attempts", "host", "program_version", "format_version"}

FLOW = "flow: #{ hidden: [16, 16], updates: 30, batch: 64 }"
CHASE = """game(#{
    initial: gaussian([0.0, 1.0], [[0.2, 0.05], [0.05, 0.1]]),
    running: 3 * kernel(|x, y| exp(-norm2(x - y))) + moments(|y| y, |x, m, t| t * dot(x, m)),
    terminal: potential(|x| (x[1] + 1.0) ** 2),
})"""
WELLS = """game(#{
    initial: mixture([gaussian([1.0, 1.0], 1.0), uniform([-2, -1], [0, 0])]),
    running: 100 * potential(|x| norm2(x * x - 1)) + 0.1 * density(|x, p| ln(p)),
    terminal: kernel(|x, y| tanh(x[0] * y[1]) / (1 + abs(x[1] - y[0]))),
})"""
STRAIGHT = "game(#{ initial: gaussian([1.0, 0.0], 1.0), terminal: potential(|x| sum(cosh(x / 2))) })"
UPDATES = {
    "proximal": "tolerance: ()",
    "proximal-batches": "batch: 50, refresh_every: 2, updates: 30",
    "proximal-fixed": "anderson: 0, rate: 0.2, updates: 30, tolerance: 1e-3",
    "gradient": 'update: "gradient", updates: 50, quadrature: "left"',
    "gradient-batches": 'update: "gradient", batch: 50, refresh_every: 2, updates: 50',
    "adam": 'update: "adam", batch: 50, updates: 50',
    "fictitious": 'update: "fictitious", updates: 5',
    "best-response": 'update: "best_response", batch: 50, updates: 6',
}
ESTIMATORS = {
    "dual": "hidden: [16]",
    "dual-plain": 'hidden: [16], whiten: false, optimiser: "adam"',
    "classifier": 'hidden: [16], estimator: "classifier", batch: 32, first_updates: 5, refresh_updates: 2',
}
AIMED_UPDATES = {
    "default": "refresh_every: 3",
    "response": 'update: "best_response", start: "rest"',
    "adam": 'update: "adam", start: "lines", start_updates: 12',
    "gradient": 'update: "gradient", rate: 0.001',
}
OWN_EPOCH = """epoch: |e| {
    e.resample(); e.estimate_costs(); e.move_particles(3); e.record("before", e.residual());
    e.move_particles(); e.match_flow(20);
}"""
BASELINES = ["rectified_flow", "stochastic_interpolant", "ot_cfm", "sb_cfm"]


@dataclass
class Case:
    name: str
    # A file of scripts/, or a script's text.
    script: str
    parameters: dict[str, object] = field(default_factory=dict)
    # The old build runs this many epochs, and then each build resumes its own copy.
    begun: int = 0


def aimed(estimator: str, running: str = "0") -> str:
    target = "mixture([gaussian([2, 1], 0.2), gaussian([2, -1], 0.2)])"
    terminal = f"20 * kl({target}, #{{ {estimator} }}) + potential(|x| x[1] ** 2 / 10)"
    return f"game(#{{ initial: gaussian([0, 0], 1), running: {running}, terminal: {terminal} }})"


def solve(game: str, options: str, particles: int = 120) -> str:
    sizes = f'particles: {particles}, steps: 6, epochs: param("epochs", 2)'
    return f"solve({game}, #{{ {sizes}, {FLOW}, {options} }});"


def shipped_cases(data: Path) -> Iterator[Case]:
    short: dict[str, object] = {"particles": 600, "epochs": 2, "updates": 6}
    files: dict[str, object] = {"source": data / "a.npy", "target": data / "b.npy"}
    yield Case("nonpotential", "nonpotential.rhai", {"particles": 500})
    yield Case("nonpotential-paper", "nonpotential.rhai", {"preset": "paper", "particles": 50, "epochs": 3})
    yield Case("congestion", "congestion.rhai", {"particles": 200, "epochs": 2})
    yield Case("linear-quadratic", "linear_quadratic.rhai", {"particles": 100, "dimension": 20})
    for name in ("systemic_risk", "trade_crowding", "flocking", "bridge"):
        yield Case(name, f"{name}.rhai", {"particles": 128, "epochs": 1})
    yield Case("jko", "jko.rhai", {"particles": 200, "chain": 2})
    yield Case("crowd", "crowd.rhai", {**short, "flow_updates": 8, "dimension": 5, "entropy": 0.1})
    yield Case("checkerboard", "checkerboard.rhai", short)
    paper = {"preset": "paper", "width": 16, "batch": 64, "particles": 128, "updates": 10, "epochs": 2}
    yield Case("checkerboard-paper", "checkerboard.rhai", paper)
    for estimator in ("dual", "classifier"):
        yield Case(f"transport-{estimator}", "transport.rhai", {**short, **files, "estimator": estimator})
    # A budget of seconds lets the clock decide, so this copy of the script counts epochs.
    compare = (ROOT / "scripts" / "compare.rhai").read_text().replace("seconds: seconds", "epochs: 1")
    yield Case("compare", compare, {**files, "particles": 128, "start_updates": 10})
    tiny: dict[str, object] = {"preset": "tiny"}
    yield Case("celeba", "celeba.rhai", {**tiny, "data": data / "celeba"})
    yield Case("celeba-dual", "celeba.rhai", {**tiny, "data": data / "celeba", "estimator": "dual"})
    yield Case("shoes", "shoes.rhai", {**tiny, "data": data / "shoes", "method": "ot_cfm"})
    yield Case("fashion", "fashion.rhai", tiny)


def method_cases() -> Iterator[Case]:
    for name, options in UPDATES.items():
        yield Case(f"chase-{name}", solve(CHASE, options))
        yield Case(f"straight-{name}", solve(STRAIGHT, options))
    yield Case("wells", solve(WELLS, "updates: 120"))
    for kind, estimator in ESTIMATORS.items():
        for name, options in AIMED_UPDATES.items():
            yield Case(f"{kind}-{name}", solve(aimed(estimator), f"batch: 50, updates: 7, {options}"))
        crowded = aimed(estimator, "kernel(|x, y| exp(-norm2(x - y)))")
        yield Case(f"{kind}-crowded", solve(crowded, "batch: 200, updates: 12", particles=1100))
        yield Case(f"{kind}-own-epoch", solve(aimed(estimator), f"updates: 4, {OWN_EPOCH}"))
        yield Case(f"{kind}-resumed", solve(aimed(estimator), "updates: 4"), {"epochs": 3}, begun=2)
    yield Case("chase-own-epoch", solve(CHASE, OWN_EPOCH))
    yield Case("chase-resumed", solve(CHASE, 'keep: 9, save_as: "f16"'), {"epochs": 3}, begun=1)
    for method in BASELINES:
        sides = "checkerboard(), gaussian([1, 1], 0.5)"
        yield Case(method, f'baseline("{method}", {sides}, #{{ epochs: 2, particles: 200, {FLOW} }});')


def write_data(data: Path) -> None:
    shutil.copytree(ROOT / "scripts" / "modules", data / "modules", dirs_exist_ok=True)
    random = np.random.default_rng(0)
    np.save(data / "a.npy", random.standard_normal((900, 3)))
    np.save(data / "b.npy", random.exponential([1, 2, 3], (700, 3)))
    for kind in ("celeba", "shoes"):
        subprocess.run([sys.executable, ROOT / "tests" / "image_data.py", kind, data / kind], check=True)


def run(binary: Path, script: Path, parameters: dict[str, object], folder: Path) -> None:
    settings = [word for name, value in parameters.items() for word in ("--set", f"{name}={value}")]
    command = [str(binary), "run", str(script), "--out", str(folder), "--resume", "--threads", "1", *settings]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode != 0:
        raise RuntimeError(f"{binary} ended with status {done.returncode}: {done.stderr.strip()}")


def in_hdf5(group: h5py.Group) -> Iterator[tuple[str, object]]:
    """All datasets and attributes. Linked files are left to be read as files of their own."""
    yield from ((f"{group.name}@{name}", str(value)) for name, value in group.attrs.items())
    for name in group:
        if isinstance(group.get(name, getlink=True), h5py.ExternalLink):
            yield f"{group.name}/{name}", "a link"
        elif isinstance(item := group[name], h5py.Group):
            yield from in_hdf5(item)
        else:
            # References to dimension scales are addresses within the file.
            labels = {key: item.attrs[key] for key in item.attrs if not key.endswith("_LIST")}
            values = np.asarray(item[()], bytes if item.dtype == object else None)
            yield item.name, (item.shape, item.dtype, values.tobytes(), labels)


def in_file(path: Path) -> Iterator[tuple[str, object]]:
    if path.suffix == ".h5":
        with h5py.File(path) as file:
            yield from in_hdf5(file)
    elif path.suffix == ".safetensors":
        with safe_open(path, "numpy") as tensors:
            yield from ((f"@{name}", value) for name, value in (tensors.metadata() or {}).items())
            yield from ((f"/{name}", tensors.get_tensor(name).tobytes()) for name in tensors.offset_keys())
    elif path.suffix == ".json":
        yield from ((f"@{name}", value) for name, value in json.loads(path.read_text()).items())
    elif path.suffix == ".png":
        yield "", path.read_bytes()


def stored(folder: Path) -> dict[str, object]:
    """Checkpoints are left out: what matters of them is shown by resuming."""
    return {
        f"{path.relative_to(folder)}:{name}": value
        for path in sorted(folder.rglob("*"))
        for name, value in in_file(path)
        if name.replace("@", "/").rsplit("/", 1)[-1] not in UNREPEATABLE
    }


def compare(case: Case, binaries: list[Path], work: Path) -> tuple[bool, str]:
    """Whether both builds store the same, and a line that says so."""
    script = ROOT / "scripts" / case.script
    if not case.script.endswith(".rhai"):
        script = work / "data" / f"{case.name}.rhai"
        script.write_text(case.script)
    folders = [work / side / case.name for side in ("old", "new")]
    try:
        for binary, folder in zip(binaries, folders, strict=True):
            shutil.rmtree(folder, ignore_errors=True)
            if case.begun:
                run(binaries[0], script, {**case.parameters, "epochs": case.begun}, folder)
            run(binary, script, case.parameters, folder)
    except RuntimeError as error:
        return False, f"FAILED   {case.name}: {error}"
    old, new = map(stored, folders)
    differing = sorted(name for name in old.keys() | new.keys() if old.get(name) != new.get(name))
    if differing:
        return False, f"DIFFERS  {case.name}: {len(differing)} of {len(old)}: {', '.join(differing[:6])}"
    return True, f"same     {case.name}: {len(old)} arrays and attributes"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("binaries", nargs=2, type=Path, metavar="BINARY", help="the old build, then the new")
    parser.add_argument("--only", default="", metavar="WORD", help="the cases whose names hold this word")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="where to leave the runs")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        work = (arguments.keep or Path(temporary)).resolve()
        write_data(work / "data")
        cases = [
            case for case in (*shipped_cases(work / "data"), *method_cases()) if arguments.only in case.name
        ]
        if not cases:
            parser.error(f"no case has {arguments.only!r} in its name")
        binaries, agreeing = [binary.resolve() for binary in arguments.binaries], 0
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            for is_same, line in pool.map(lambda case: compare(case, binaries, work), cases):
                print(line, flush=True)
                agreeing += is_same
    print(f"{agreeing} of {len(cases)} cases have the same bits")
    return int(agreeing < len(cases))


if __name__ == "__main__":
    sys.exit(main())
