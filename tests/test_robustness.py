"""Games of many kinds and scales converge by default, to a stationary point that PyTorch confirms."""

from collections.abc import Callable
from dataclasses import dataclass

import h5py
import numpy as np
import pytest
import torch
from torch import cos, exp, log, sin, sqrt
from torch.nn.functional import softplus

pytestmark = pytest.mark.quick


@dataclass
class Cost:
    """A coupling, written for mfgflow and again for PyTorch.

    `at(x, y, t)` takes x as [coordinate, player, 1] and y as [coordinate, 1, other]. A player pays the
    result's mean over the others.
    """

    script: str
    at: Callable

    def __rmul__(self, weight):
        return Cost(f"{weight} * ({self.script})", lambda x, y, t: weight * self.at(x, y, t))

    def __add__(self, other):
        return Cost(f"{self.script} + {other.script}", lambda x, y, t: self.at(x, y, t) + other.at(x, y, t))

    def gradient(self, points, t):
        x = torch.tensor(points.T, requires_grad=True)
        self.at(x[:, :, None], x.detach()[:, None], t).mean(-1).sum().backward()
        return x.grad.T.numpy()


def norm2(x):
    return (x * x).sum(0)


def potential(formula, cost):
    return Cost(f"potential(|x| {formula})", lambda x, y, t: cost(x))


def kernel(formula, cost):
    return Cost(f"kernel(|x, y| {formula})", lambda x, y, t: cost(x, y))


def of_the_mean(formula, cost):
    return Cost(f"moments(|y| y, |x, m| {formula})", lambda x, y, t: cost(x, y.mean(-1, keepdim=True)))


def bump(sharpness):
    return kernel(f"exp(-{sharpness} * norm2(x - y))", lambda x, y: exp(-sharpness * norm2(x - y)))


def height(goal):
    return potential(f"(x[1] - ({goal})) ** 2", lambda x: (x[1] - goal) ** 2)


NEAR = "gaussian([0.0, 1.0], [0.02, 0.1])"
WIDE = "gaussian([1.0, 1.0], 1.0)"
ABOVE = "gaussian([0.0, 3.0], 0.25)"

HOME = potential("norm2(x) / 2", lambda x: norm2(x) / 2)
AWAY = potential("norm2(x - 3)", lambda x: norm2(x - 3))
BELOW = 5 * potential("norm2(x + [0, 3])", lambda x: x[0] ** 2 + (x[1] + 3) ** 2)
WALL = potential("exp(5 * x[0])", lambda x: exp(5 * x[0]))
BARRIER = potential("10 * x[0] - 0.1 * ln(x[0])", lambda x: 10 * x[0] - 0.1 * log(x[0]))
QUARTIC = potential("norm2(x) ** 2", lambda x: norm2(x) ** 2)
WELLS = potential("norm2(x * x - 1)", lambda x: norm2(x * x - 1))
WAVES = potential("-sum(cos(3 * x))", lambda x: -cos(3 * x).sum(0))
PILLAR = potential("exp(-norm2(x) / 0.08)", lambda x: exp(-norm2(x) / 0.08))
CONE = potential("sqrt(1e-4 + norm2(x))", lambda x: sqrt(1e-4 + norm2(x)))
VALLEY = potential(
    "10 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2", lambda x: 10 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
)
TRACK = Cost("potential(|x, t| (x[0] - sin(6 * t)) ** 2)", lambda x, y, t: (x[0] - sin(6 * t)) ** 2)
CHASE = kernel("exp(x[1] - y[1])", lambda x, y: exp(x[1] - y[1]))
FLOCK = kernel("norm2(x - y)", lambda x, y: norm2(x - y))
PHASES = kernel("-sum(cos(x - y + 0.5))", lambda x, y: -cos(x - y + 0.5).sum(0))
PURSUIT = Cost(
    "kernel(|x, y, t| t * softplus(y[0] - x[0]) / (1 + (x[1] - y[1]) ** 2))",
    lambda x, y, t: t * softplus(y[0] - x[0]) / (1 + (x[1] - y[1]) ** 2),
)
ENTROPY = Cost(
    "density(|x, p| ln(p), #{ bandwidth: 0.2 })",
    lambda x, y, t: log(exp(-norm2(x - y) / (2 * 0.2**2)).mean(-1, keepdim=True) / (2 * np.pi * 0.2**2)),
)
SPIN = of_the_mean("x[0] * m[1] - x[1] * m[0]", lambda x, m: x[0] * m[1] - x[1] * m[0])
IMPACT = of_the_mean("dot(x, m)", lambda x, m: (x * m).sum(0))
OUTBID = of_the_mean("norm2(x - 3 * m)", lambda x, m: norm2(x - 3 * m))

GAMES = {
    **{f"chase {w}": (NEAR, w * CHASE, height(-1)) for w in (0.01, 100, 1000)},
    **{f"flock {w}": (WIDE, w * FLOCK, AWAY) for w in (100, 1e4)},
    **{f"track {w}": (WIDE, w * TRACK, HOME) for w in (100, 1e4)},
    "stiff end": (WIDE, CHASE, 1e4 * height(3)),
    "steep wall": ("gaussian([0.0, 0.0], 1.0)", 100 * WALL, HOME),
    "log barrier": ("uniform([0.5, 0], [1, 1])", BARRIER, HOME),
    "quartic": ("gaussian([0.0, 1.0], 9.0)", 100 * QUARTIC, HOME),
    **{f"wells {w}": (WIDE, w * WELLS + 0.25 * FLOCK, HOME) for w in (1, 100)},
    **{f"waves {w}": (WIDE, w * WAVES, HOME) for w in (10, 100)},
    "narrow pillar": (ABOVE, 100 * PILLAR, BELOW),
    **{f"repulsion {w}": (ABOVE, w * bump(4), BELOW) for w in (-10, 100)},
    "entropy": (ABOVE, ENTROPY, BELOW),
    "spin": (WIDE, 100 * SPIN + HOME, HOME),
    "lagged phases": (WIDE, 100 * PHASES, HOME),
    "price impact": (WIDE, 100 * IMPACT, HOME),
    "outbidding": (WIDE, 5 * OUTBID, HOME),
    "soft cone": (WIDE, 3 * CONE, HOME),
    "pursuit": (WIDE, 20 * PURSUIT, HOME),
    "rosenbrock": (WIDE, 0 * HOME, VALLEY),
    "small": ("gaussian([0.0, 0.01], 1e-4)", 1e-3 * bump(1e4), HOME),
    "large": ("gaussian([0.0, 100.0], 1e4)", 1e5 * bump(1e-4), HOME),
    "far away": ("gaussian([100.0, 100.0], 0.1)", 10 * CHASE, height(98)),
}


@pytest.mark.parametrize("name", GAMES)
def test_converges_with_default_options(mfgflow, name):
    initial, running, terminal = GAMES[name]
    done = mfgflow.run(f"""
        let costs = game(#{{ initial: {initial}, running: {running.script}, terminal: {terminal.script} }});
        solve(costs, #{{ particles: 400, steps: 20, epochs: 1, flow: #{{ updates: 1 }} }});
    """)
    with h5py.File(done.folder / "run.h5") as run:
        paths, warnings = run["particles"][:].astype(float), run.attrs["warnings"]
    velocity, times = 20 * np.diff(paths, axis=1), torch.linspace(0, 1, 21, dtype=torch.float64)
    force = np.stack([running.gradient(paths[:, node], times[node]) for node in range(1, 21)], axis=1) / 20
    force[:, -1] = force[:, -1] / 2 + terminal.gradient(paths[:, -1], times[-1])
    # Pontryagin: the velocity on an interval is minus the sum of the forces after it.
    costate = np.cumsum(force[:, ::-1], axis=1)[:, ::-1]
    assert np.linalg.norm(velocity + costate) < 5e-3 * np.linalg.norm(velocity)
    # The field is left untrained here, so only the particles' own verdict counts.
    assert '"residual"' not in warnings


def test_a_residual_that_stays_large_is_not_called_converged(mfgflow):
    """Particles stuck on a kink, or sliding down an endless slope, must not talk the tolerance up."""

    def script(costs, more=""):
        return f"solve(game(#{{ initial: {WIDE}, {costs} }}), #{{ particles: 100, epochs: 1{more} }});"

    kink = mfgflow.run(script("running: 3 * potential(|x| norm(x))", ", smoothing: 0, steps: 20"))
    assert "finished" in kink.stdout
    assert "did not reach its tolerance" in kink.stderr
    assert "diverged" in mfgflow.run(script("terminal: potential(|x| -norm2(x) / 2)"), status=1).stderr
