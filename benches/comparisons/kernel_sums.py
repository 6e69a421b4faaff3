"""The gradient of a kernel's mean over a population, at some points."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .race import Bench, Result, Row, dataset, require_agreement

POINTS = 20_000
CROWD = 100_000
CROWD_ERROR = 1e-3
# Every peer is tried on this many points, and the fastest on all.
TRIAL_POINTS = 1000
# The operations that one exponential, sine or cosine counts as.
FUNCTION_FLOPS = 20
NOTE = (
    f"Kernel sums are over {POINTS:,} normal points a side, and exact, but for the crowd's. The Gaussian is "
    "`exp(-norm2(x - y) / d)`. mfgflow's time includes tracing, differentiating and compiling the formula. "
    "The peers are PyKeOps, and PyTorch eager, compiled and as tiled matrix products, with gradients derived "
    "by hand; they visit every ordered pair. Exact sums agree to 1e-4 of the largest force. An exponential, "
    f"sine or cosine counts as {FUNCTION_FLOPS} operations."
)
SCRIPT = """
let at = load("{at}");
let population = load("{population}");
let d = at.shape[1];
let began = timestamp();
let slopes = gradient(kernel(|x, y| {formula}), at, population, #{{ pair_error: {error:f} }});
let seconds = began.elapsed;
save("slopes", slopes);
save("seconds", [seconds]);
"""

Peer = Callable[[Tensor, Tensor], Tensor]


@dataclass
class Kernel:
    formula: str
    # The mean gradient for a few rows x, and y transposed, so that the long axis is the contiguous one.
    columns: Peer
    # The kernel, of PyKeOps' lazy tensors.
    lazy: Callable[[Any, Any], Any]


def gaussian_columns(x: Tensor, y: Tensor) -> Tensor:
    gaps = [x[:, k, None] - y[k] for k in range(len(y))]
    weights = torch.exp(sum(gap * gap for gap in gaps) * (-1 / len(y)))
    return torch.stack([(weights * gap).mean(1) for gap in gaps], 1) * (-2 / len(y))


def turning_columns(x: Tensor, y: Tensor) -> Tensor:
    gaps = [x[:, k, None] - y[k] for k in range(3)]
    inverse = 1 / (1 + sum(gap * gap for gap in gaps))
    angle = x[:, 0, None] * y[1] - x[:, 2, None] * y[0]
    radial, turning = -2 * torch.cos(angle) * inverse * inverse, torch.sin(angle) * inverse
    slopes = [radial * gaps[0] - turning * y[1], radial * gaps[1], radial * gaps[2] + turning * y[0]]
    return torch.stack([slope.mean(1) for slope in slopes], 1)


def ahead_columns(x: Tensor, y: Tensor) -> Tensor:
    gaps = [x[:, k, None] - y[k] for k in range(2)]
    gate, inverse = torch.sigmoid(-4 * gaps[0]), torch.rsqrt(0.1 + gaps[0] * gaps[0] + gaps[1] * gaps[1])
    value = gate * inverse
    radial = -value * inverse * inverse
    slopes = [radial * gaps[0] - 4 * value * (1 - gate), radial * gaps[1]]
    return torch.stack([slope.mean(1) for slope in slopes], 1)


def blocks_columns(x: Tensor, y: Tensor) -> Tensor:
    gaps = [x[:, k, None] - y[k] for k in range(len(y))]
    weights = torch.exp(-sum((gap.abs() for gap in gaps[1:]), gaps[0].abs()))
    return -torch.stack([(weights * gap.sign()).mean(1) for gap in gaps], 1)


GAUSSIAN = Kernel("exp(-norm2(x - y) / d)", gaussian_columns, lambda u, v: (-u.sqdist(v) / u.ndim).exp())
TURNING = Kernel(
    "cos(x[0] * y[1] - x[2] * y[0]) / (1 + norm2(x - y))",
    turning_columns,
    lambda u, v: (u[0] * v[1] - u[2] * v[0]).cos() / (1 + u.sqdist(v)),
)
AHEAD = Kernel(
    "sigmoid(4 * (y[0] - x[0])) / sqrt(0.1 + norm2(x - y))",
    ahead_columns,
    lambda u, v: (0.1 + u.sqdist(v)).rsqrt() / (1 + (4 * (u[0] - v[0])).exp()),
)
BLOCKS = Kernel("exp(-sum(abs(x - y)))", blocks_columns, lambda u, v: (-(u - v).abs().sum(-1)).exp())


def by_rows(columns: Peer, rows: int, x: Tensor, y: Tensor) -> Tensor:
    transposed = y.T.contiguous()
    return torch.cat([columns(part, transposed) for part in x.split(rows)])


def add_tile(sums: Tensor, left: Tensor, right: Tensor, values: Tensor) -> None:
    sums.addmm_(torch.mm(left, right.T).exp_(), values)


def gaussian_tiles(rows: int, columns: int, x: Tensor, y: Tensor) -> Tensor:
    """Two products and an exponential a tile. Further columns carry the squared lengths and the sum."""
    d, pad = x.shape[1], torch.nn.functional.pad
    left = pad(torch.cat([2 * x, -x.square().sum(1, True)], 1), (0, 1), value=1.0) / d
    values = pad(y, (0, 1), value=1.0)
    right = torch.cat([values, -y.square().sum(1, True)], 1)
    sums = torch.zeros(len(x), d + 1)
    tiles = list(zip(right.split(columns), values.split(columns), strict=True))
    for own_sums, own in zip(sums.split(rows), left.split(rows), strict=True):
        for tile in tiles:
            add_tile(own_sums, own, *tile)
    return (x * sums[:, d:] - sums[:, :d]) * (-2 / d / len(y))


def by_keops(kernel: Kernel, x: Tensor, y: Tensor) -> Tensor:
    from pykeops.torch import LazyTensor

    u, v, d = LazyTensor(x[:, None]), LazyTensor(y[None]), x.shape[1]
    if kernel is GAUSSIAN:
        return ((u.sqdist(v) * (-1 / d)).exp() * (u - v)).sum(1) * (-2 / d / len(y))
    return kernel.lazy(u, v).grad(u, LazyTensor(torch.ones(len(x), 1, 1))).sum(1) / len(y)


def peers(kernel: Kernel, d: int) -> dict[str, Peer]:
    found: dict[str, Peer] = {"PyKeOps": partial(by_keops, kernel)}
    if d <= 8:
        found["PyTorch, eager"] = partial(by_rows, kernel.columns, 10)
        found["PyTorch, compiled"] = partial(by_rows, torch.compile(kernel.columns, dynamic=False), 100)
    if kernel is GAUSSIAN:
        for tile in [(500, 500), (1000, 250), (1000, 1000), (250, 4000)]:
            found[f"PyTorch, tiles of {tile[0]} × {tile[1]}"] = partial(gaussian_tiles, *tile)
    return found


def compare(
    bench: Bench, kernel: Kernel, shape: tuple[int, int], on_itself: bool, error: float = 0
) -> Result:
    torch.manual_seed(shape[1])
    x = torch.randn(shape)
    y = x if on_itself else torch.randn(shape)
    files = {"at": bench.folder / "at.npy", "population": bench.folder / "population.npy"}
    np.save(files["at"], x.numpy())
    np.save(files["population"], y.numpy())
    script = bench.script(SCRIPT.format(formula=kernel.formula, error=error, **files))
    slopes = dataset(bench.run(script), "arrays/slopes")

    def ours() -> float:
        done = bench.run(script)
        return bench.on_our_clock(done, float(dataset(done, "arrays/seconds")[0]))

    def theirs(name: str, count: int) -> float:
        found = []
        seconds = bench.seconds(lambda: found.append(candidates[name](x[:count], y)))
        tolerance = CROWD_ERROR if error else 1e-4
        require_agreement(f"the gradient from {name}", slopes[:count], found[0].numpy(), tolerance)
        return seconds

    candidates = peers(kernel, shape[1])
    name = bench.fastest({name: partial(theirs, name, TRIAL_POINTS) for name in candidates})
    return bench.race(ours, name, partial(theirs, name, len(x)))


def gaussian(d: int, on_itself: bool, aim: float, bench: Bench) -> Row:
    # A population on itself needs each pair's distance and weight only once.
    flops = POINTS**2 * (2 * d + (2 * d + FUNCTION_FLOPS) / (2 if on_itself else 1))
    work = f"Gaussian kernel, {'a population on itself' if on_itself else 'two sets'}, d = {d}"
    return Row(work, compare(bench, GAUSSIAN, (POINTS, d), on_itself), aim, flops, NOTE)


def general(kernel: Kernel, d: int, flops: int, bench: Bench) -> Row:
    result = compare(bench, kernel, (POINTS, d), False)
    return Row(f"`{kernel.formula}`, two sets, d = {d}", result, 2.5, POINTS**2 * flops, NOTE)


def crowd(kernel: Kernel, bench: Bench) -> Row:
    name = "Gaussian kernel" if kernel is GAUSSIAN else f"`{kernel.formula}`"
    note = f"Crowds are at the default `pair_error`. Each force is right to {CROWD_ERROR:g} of the largest."
    return Row(
        f"{name}, a crowd of {CROWD:,}, d = 2", compare(bench, kernel, (CROWD, 2), True, 1e-4), 100, 0, note
    )


ROWS: dict[str, Callable[[Bench], Row]] = {
    **{f"sets-{d}": partial(gaussian, d, False, aim) for d, aim in [(2, 3), (16, 1.4), (100, 1)]},
    **{f"self-{d}": partial(gaussian, d, True, aim) for d, aim in [(2, 5), (16, 2), (100, 1.25)]},
    "general-3": partial(general, TURNING, 3, 27 + 2 * FUNCTION_FLOPS),
    "general-2": partial(general, AHEAD, 2, 22 + FUNCTION_FLOPS),
    "general-6": partial(general, BLOCKS, 6, 30 + FUNCTION_FLOPS),
    "crowd-gaussian": partial(crowd, GAUSSIAN),
    "crowd-general": partial(crowd, AHEAD),
}
