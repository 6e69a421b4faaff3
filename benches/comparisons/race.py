"""Taking turns with the peers, and the row of the table that results."""

import shutil
import sys
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any

import h5py
import numpy as np
import torch
from common import Run, run

HEADER = (
    "| work | mfgflow | fastest peer | its figure | ratio | aim | share of the matrix-product rate |\n"
    "|---|---|---|---|---|---|---|"
)

# Does the work once, and returns the seconds that it took.
Turn = Callable[[], float]


@dataclass
class Result:
    ours: list[float]
    peer: str
    theirs: list[float]


@dataclass
class Row:
    work: str
    result: Result
    aim: float
    # The floating-point operations of the work. A row with None measures bytes.
    flops: float | None
    note: str

    def line(self, limit: float) -> str:
        ours, theirs = median(self.result.ours), median(self.result.theirs)
        ratios = [b / a for a, b in zip(self.result.ours, self.result.theirs, strict=True)]
        cells = [
            self.work,
            self.figure(ours),
            self.result.peer,
            self.figure(theirs),
            f"**{rounded(median(ratios))}×** ({rounded(min(ratios))}–{rounded(max(ratios))})",
            f"{self.aim:g}×" + ("" if median(ratios) >= self.aim else ", missed"),
            f"{self.flops / ours / limit:.0%}" if self.flops else "–",
        ]
        return f"| {' | '.join(cells)} |"

    def figure(self, value: float) -> str:
        if self.flops is None:
            return f"{value / 1e6:.0f} MB"
        return f"{rounded(value)} s" if value >= 1 else f"{rounded(1e3 * value)} ms"


def rounded(value: float) -> str:
    return f"{float(f'{value:.3g}'):g}"


def require_agreement(what: str, ours: Any, theirs: Any, tolerance: float) -> None:
    gap = np.abs(np.asarray(ours) - np.asarray(theirs)).max() / np.abs(np.asarray(theirs)).max()
    if not gap <= tolerance:
        raise SystemExit(f"{what} differs from mfgflow's by {gap:.2g} of its size, more than {tolerance:g}")


def dataset(done: Run, path: str) -> Any:
    with h5py.File(done.folder / "run.h5") as file:
        return file[path][:]


@dataclass
class Bench:
    folder: Path
    threads: int
    rounds: int
    cpu_time: bool

    def seconds(self, work: Callable[..., object], *arguments: object) -> float:
        clock, threads = (time.process_time, self.threads) if self.cpu_time else (time.perf_counter, 1)
        began = clock()
        work(*arguments)
        return (clock() - began) / threads

    def script(self, text: str) -> Path:
        path = self.folder / "script.rhai"
        path.write_text(text)
        return path

    def run(self, script: str | Path, **parameters: object) -> Run:
        shutil.rmtree(self.folder / "run", ignore_errors=True)
        return run(script, self.folder / "run", "--device", "cpu", "--threads", self.threads, **parameters)

    def on_our_clock(self, done: Run, seconds: float) -> float:
        """Converts wall-clock seconds that a run reported."""
        return seconds * done.cpu_seconds / done.seconds / self.threads if self.cpu_time else seconds

    def product_rate(self) -> float:
        """The best FLOP/s of PyTorch's and NumPy's matrix products."""
        matrix = torch.randn(1536, 1536)
        products = [(torch.mm, matrix), (np.matmul, matrix.numpy())]
        best = min(self.seconds(product, a, a) for product, a in products for _ in range(6))
        return 2 * 1536**3 / best

    def fastest(self, trials: Mapping[str, Turn]) -> str:
        """Tries each peer twice, since its first turn compiles it."""
        times = {name: min(trial(), trial()) for name, trial in trials.items()}
        print("  trials:", ", ".join(f"{name} {rounded(s)} s" for name, s in times.items()), file=sys.stderr)
        return min(times, key=times.__getitem__)

    def race(self, ours: Turn, name: str, peer: Turn) -> Result:
        turns = [(ours(), peer()) for _ in range(self.rounds)]
        return Result([turn[0] for turn in turns], name, [turn[1] for turn in turns])
