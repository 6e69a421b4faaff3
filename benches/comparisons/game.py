"""The paper's non-potential game, against Algorithm 1 in PyTorch."""

import os
import runpy
import shutil
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from common import BINARY, ROOT

from . import algorithm
from .algorithm import BATCH, STEPS, UPDATES, Algorithm
from .race import Bench, Result, Row, dataset, require_agreement

EPOCHS = 100
TIMED_EPOCHS = 5
ERROR = 0.058
CROWD = 100_000
TRUTHS = runpy.run_path(str(ROOT / "tests" / "truths.py"))
# A child's peak starts from its parent's, so a small process stands between.
PEAK = """import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, capture_output=True)
print(1024 * resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"""


def training_flops(widths: list[int], rows: int) -> float:
    return 6.0 * rows * sum(a * b for a, b in zip(widths, widths[1:], strict=False))


def fastest_peer(bench: Bench) -> tuple[str, Callable[[], Algorithm]]:
    forms = {"PyTorch, eager": partial(Algorithm, False), "PyTorch, compiled": partial(Algorithm, True)}
    name = bench.fastest({name: partial(bench.seconds, form().epoch) for name, form in forms.items()})
    return name, forms[name]


def policy_error(paths: Any) -> float:
    """The RMS distance of paths [particles, times, 2] from the equilibrium's with the same starts."""
    truth = np.repeat(paths[:, :1], STEPS + 1, 1)
    truth[:, :, 1] = TRUTHS["nonpotential_paths"](paths[:, 0, 1], np.linspace(0, 1, STEPS + 1))
    return float(TRUTHS["rms"](paths - truth))


def recipe(bench: Bench) -> Row:
    name, form = fastest_peer(bench)
    peer = form()
    moved = dataset(bench.run("nonpotential.rhai", preset="paper", epochs=1), "particles")
    at_rest = torch.from_numpy(moved[:, 0]).T.expand(STEPS + 1, -1, -1).contiguous()
    require_agreement("the first epoch's paths", moved, peer.move(at_rest).permute(2, 0, 1).numpy(), 1e-4)
    peer.epoch()

    def ours() -> float:
        done = bench.run("nonpotential.rhai", preset="paper", epochs=1 + TIMED_EPOCHS)
        return bench.on_our_clock(done, EPOCHS * float(dataset(done, "metrics/seconds")[1:].mean()))

    def theirs() -> float:
        return EPOCHS / TIMED_EPOCHS * sum(bench.seconds(peer.epoch) for _ in range(TIMED_EPOCHS))

    note = (
        f"The paper's recipe: both sides are timed on {TIMED_EPOCHS} of its {EPOCHS} identical epochs, and "
        "scaled. The peer is benches/comparisons/algorithm.py, whose kernel is factored by hand. From the "
        "same starts, the first epoch's paths agree to 1e-4."
    )
    flops = training_flops(algorithm.WIDTHS, EPOCHS * UPDATES * BATCH * STEPS)
    return Row("Non-potential game, the paper's recipe", bench.race(ours, name, theirs), 6, flops, note)


def first_policy(bench: Bench, starts: Any) -> tuple[float, Any]:
    """The seconds until a run at the defaults has stored its draft, and that draft's paths from `starts`."""
    folder, quiet = bench.folder / "run", {**os.environ, "MFGFLOW_LOG": "error"}
    shutil.rmtree(folder, ignore_errors=True)
    flags = ["--out", folder, "--device", "cpu", "--threads", bench.threads]
    command = [BINARY, "run", ROOT / "scripts" / "nonpotential.rhai", *flags]
    began = time.perf_counter()
    with subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, env=quiet) as process:
        while not (folder / "draft.safetensors").exists():
            if process.poll() is not None:
                raise SystemExit("the run ended, and no draft was seen")
            time.sleep(0.0005)
        seconds = time.perf_counter() - began
        process.kill()
    files = [bench.folder / "starts.npy", bench.folder / "moved.npy"]
    np.save(files[0], starts)
    nodes = [starts]
    for step in range(1, STEPS + 1):
        apply = [
            BINARY,
            "apply",
            folder,
            "--draft",
            "--input",
            files[0],
            "--output",
            files[1],
            "--time",
            step / STEPS,
        ]
        subprocess.run(list(map(str, apply)), check=True, capture_output=True)
        nodes.append(np.load(files[1]))
    return seconds, np.stack(nodes, 1)


def time_to_error(bench: Bench) -> Row:
    name, form = fastest_peer(bench)
    peer, seconds, epochs, least = form(), 0.0, 0, np.inf
    starts = algorithm.draw_starts(1000)
    # Compiles for this instance, before the clock starts.
    peer.loss(peer.move(peer.roll_out(starts))).backward()
    while least > ERROR and epochs < EPOCHS:
        seconds, epochs = seconds + bench.seconds(peer.epoch), epochs + 1
        least = min(least, policy_error(peer.roll_out(starts).permute(2, 0, 1).numpy()))
    errors = []

    def ours() -> float:
        seconds, paths = first_policy(bench, starts.numpy())
        errors.append(policy_error(paths))
        if not errors[-1] <= ERROR:
            raise SystemExit(f"the first policy's error is {errors[-1]:.2g}, above {ERROR}")
        return seconds

    result = bench.race(ours, name, lambda: seconds)
    outcome = "reached" if least <= ERROR else "stopped short, so that the ratio is a lower bound, at"
    note = (
        f"Time to a policy error of {ERROR}: mfgflow's runs from the start of its process, at the defaults, "
        f"until its draft is on disk. That draft's error is at most {max(errors):.2g}. The peer runs the "
        f"paper's recipe once, and {outcome} {least:.3f} after {epochs} epochs. Its start-up and "
        "compilation are not counted."
    )
    return Row(f"Non-potential game, to a policy error of {ERROR}", result, 100, 0, note)


def peak_bytes(*command: object) -> float:
    words = [sys.executable, "-S", "-c", PEAK, *map(str, command)]
    return float(subprocess.check_output(words, cwd=ROOT / "benches"))


def memory(bench: Bench) -> Row:
    shipped = (ROOT / "scripts" / "nonpotential.rhai").read_text()
    script = bench.script(shipped.replace("batch: particles", f"batch: {BATCH}"))
    shutil.rmtree(bench.folder / "run", ignore_errors=True)
    flags = ["--out", bench.folder / "run", "--device", "cpu", "--threads", bench.threads]
    settings = ["--set", "preset=paper", "--set", "epochs=1", "--set", f"particles={CROWD}"]
    ours = peak_bytes(BINARY, "run", script, *flags, *settings)
    theirs, idle = (peak_bytes(sys.executable, algorithm.__file__, count) for count in (CROWD, BATCH))
    note = (
        "Peak memory: the resident size of a process that makes one epoch of the recipe, in batches of "
        f"{BATCH:,} paths, measured once. With only {BATCH:,} particles the peer takes {idle / 1e6:.0f} MB."
    )
    result = Result([ours], "PyTorch, eager", [theirs])
    return Row(f"Non-potential game, peak memory at n = {CROWD:,}", result, 4, None, note)


ROWS: dict[str, Callable[[Bench], Row]] = {"recipe": recipe, "error": time_to_error, "memory": memory}
