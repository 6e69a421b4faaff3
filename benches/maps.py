"""Our transport beside OTT-JAX's two estimators of a map, for equal times on one core.

    python3 benches/maps.py FOLDER... --seconds 20 300

A FOLDER is as for transport.py. It needs `pip install "ott-jax[neural]==0.6.0" jax==0.7.2`.
ENOT is tried with all its settings below at each time, since its best rate depends on the time.
The entropic map is tried with all of its at the first time, and its best go on to the others.
JAX's compiling is not timed; all of our run is, from reading the files to judging the map.
"""

import argparse
import os
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from common import Run, machine, run
from numpy.typing import NDArray

Points = NDArray[np.float32]
Map = Callable[[Points], Any]

# Adam's rate, and the batch.
ENOT: list[tuple[float, ...]] = [(3e-3, 256), (4e-3, 128), (1e-3, 128)]
# The entropy's weight, as a share of the mean cost.
ENTROPIC: list[tuple[float, ...]] = [(0.002,), (0.01,), (0.03,)]


def enot(source: Points, target: Points, seconds: float, rate: float, batch: int) -> Map:
    """Buzun et al.'s expectile-regularised dual, with its own networks. The rate falls by the clock."""
    import jax
    import optax
    from ott.neural.methods.expectile_neural_dual import ExpectileNeuralDual

    adam = optax.inject_hyperparams(optax.adam)(learning_rate=rate, b1=0.9, b2=0.9)
    solver = ExpectileNeuralDual(source.shape[1], optimizer_f=adam, optimizer_g=adam, expectile_loss_coef=0.3)
    states, sides, rng = [solver.state_f, solver.state_g], [source, target], np.random.default_rng(0)

    def step(way: int, factor: float) -> None:
        for state in states:
            state.opt_state.hyperparams["learning_rate"] = np.float32(rate * factor)
        starts, ends = (sides[side][rng.integers(len(sides[side]), size=batch)] for side in (way, 1 - way))
        found = solver.train_step(states[way], states[1 - way], {"source": starts, "target": ends})
        states[way], states[1 - way] = jax.block_until_ready(found[:2])

    for way in (0, 1, 0, 1):
        step(way, 0)
    began = time.perf_counter()
    while (done := (time.perf_counter() - began) / seconds) < 1:
        for way in (0, 1):
            step(way, (1 + np.cos(np.pi * done)) / 2)
    solver.state_f, solver.state_g = states
    transport: Map = solver.to_dual_potentials().transport
    return transport


def entropic(source: Points, target: Points, seconds: float, share: float) -> Map:
    """Pooladian and Niles-Weed's entropic map, on as many points as 100 of Sinkhorn's iterations allow."""
    import jax
    from ott.geometry.pointcloud import PointCloud
    from ott.solvers import linear

    def solve(x: Points, y: Points) -> Any:
        cloud = PointCloud(x, y, epsilon=share, relative_epsilon="mean", batch_size=256)
        return linear.solve(cloud, min_iterations=100, max_iterations=100)

    def timed(count: int) -> tuple[Any, float]:
        compiled = jax.jit(solve).lower(source[:count], target[:count]).compile()
        began = time.perf_counter()
        return jax.block_until_ready(compiled(source[:count], target[:count])), time.perf_counter() - began

    count = min(int(1024 * (seconds / timed(1024)[1]) ** 0.5), len(source), len(target))
    transport = timed(count)[0].to_dual_potentials().transport
    return lambda points: np.concatenate([transport(part) for part in np.array_split(points, 16)])


def compare(folder: Path, budgets: list[float]) -> None:
    files = {name: folder / f"{name}.npy" for name in ("source", "target", "test_x", "test_y")}
    source, target, starts, truth = (np.load(path) for path in files.values())

    def ours(seconds: float) -> Run:
        with tempfile.TemporaryDirectory() as scratch:
            return run("transport.rhai", Path(scratch) / "run", "--threads", 1, seconds=seconds, **files)

    def score(peer: Callable[..., Map], seconds: float, settings: tuple[float, ...]) -> float:
        found = np.asarray(peer(source, target, seconds, *settings)(starts))
        error = float(100 * ((found - truth) ** 2).sum(1).mean() / truth.var(0).sum())
        print(f"{folder.name}, {peer.__name__}{settings} in {seconds:.0f} s: L2-UVP {error:.3g}", flush=True)
        return error if np.isfinite(error) else np.inf

    # The option times the epochs alone, and not the reading or the judging.
    overhead = ours(0.01).seconds
    shares = ENTROPIC
    for seconds in budgets:
        done = ours(max(seconds - overhead, 0.01))
        print(f"{folder.name}, ours in {done.seconds:.0f} s: {done.printed.splitlines()[0]}", flush=True)
        for settings in ENOT:
            score(enot, seconds, settings)
        shares = [min((score(entropic, seconds, share), share) for share in shares)[1]]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("--seconds", type=float, nargs="+", default=[20, 300])
    arguments = parser.parse_args()
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    print(machine())
    for folder in arguments.folders:
        compare(folder, arguments.seconds)


if __name__ == "__main__":
    main()
