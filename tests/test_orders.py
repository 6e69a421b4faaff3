"""Each integrator and rule converges to an answer from elsewhere, at the order that it should."""

import json

import h5py
import numpy as np
import pytest
from safetensors import safe_open
from safetensors.numpy import save_file
from scipy.integrate import solve_ivp
from scipy.stats import norm
from truths import riccati_paths, rms

pytestmark = pytest.mark.quick

NO_FLOW = "epochs: 1, flow: #{ updates: 1, hidden: [8] }"


def order(error, count):
    """The power of `count` by which the error falls, from `count` to twice as many."""
    return np.log2(error(count) / error(2 * count))


def particles(done):
    with h5py.File(done.folder / "run.h5") as run:
        return run["particles"][:].astype(float)


class Field:
    """A field of docs/output.md with one layer of tanh and random weights, in NumPy and in a run's folder."""

    PACE, CLOCK = 1.5, (4.0, -2.0)

    def __init__(self, mfgflow, means, scales, gain):
        self.mfgflow, self.means, self.scales, self.gain = mfgflow, means, scales, gain
        dimension, rng = means.shape[1], np.random.default_rng(0)
        self.first, self.bias = rng.standard_normal((dimension + 1, 8)), rng.standard_normal(8)
        self.second = rng.standard_normal((8, dimension)) / 8**0.5

    def store(self, integrator):
        """Puts this field in place of a run's own. The run starts from the standard normal."""
        dimension = self.means.shape[1]
        self.folder = self.mfgflow.run(f"""
            let normal = gaussian(zeros({dimension}), 1);
            solve(game(#{{ initial: normal, terminal: potential(|x| norm2(x)) }}), #{{
                particles: 8, epochs: 1, flow: #{{ updates: 1, hidden: [8], activation: "tanh" }},
            }});
        """).folder
        path = self.folder / "velocity.safetensors"
        with safe_open(path, "np") as stored:
            metadata = stored.metadata()
        changes = {"integrator": integrator, "gain": self.gain, "pace": self.PACE, "clock": self.CLOCK}
        tensors = {
            "frame.means": self.means,
            "frame.scales": self.scales,
            "layers.0.weight": self.first,
            "layers.0.bias": self.bias,
            "layers.1.weight": self.second,
            "layers.1.bias": np.zeros(dimension),
        }
        save_file(
            {name: np.ascontiguousarray(tensor, np.float32) for name, tensor in tensors.items()},
            path,
            metadata | {name: json.dumps(value) for name, value in changes.items()},
        )

    def solve(self, starts):
        """By SciPy: where the starts are at time 1, and the log-density there."""

        def motion(s, state):
            z = state.reshape(len(starts), -1)[:, :-1]
            clock = np.full(len(z), self.CLOCK[0] * s + self.CLOCK[1])
            hidden = np.tanh(np.column_stack([z, clock]) @ self.first + self.bias)
            divergence = (1 - hidden**2) @ np.diag(self.second @ self.first[:-1])
            return self.gain * np.column_stack([hidden @ self.second, -divergence]).ravel()

        first = np.column_stack([(starts - self.means[0]) / self.scales[0], norm.logpdf(starts).sum(1)])
        last = solve_ivp(motion, [0, 1], first.ravel(), rtol=1e-10, atol=1e-12).y[:, -1].reshape(first.shape)
        stretch = np.log(self.scales[-1] / self.scales[0]).sum()
        return self.means[-1] + self.scales[-1] * last[:, :-1], last[:, -1] - stretch


@pytest.mark.parametrize("quantity", ["forward", "backward", "log-density"])
@pytest.mark.parametrize(("integrator", "steps", "expected"), [("euler", 64, 1), ("rk4", 12, 4)])
def test_the_flows_integrators(mfgflow, integrator, steps, expected, quantity):
    field = Field(mfgflow, np.array([[0.2, -0.1], [1, -1]]), np.array([[0.8, 1.1], [1.5, 0.4]]), gain=2.0)
    field.store(integrator)
    starts = np.random.default_rng(1).standard_normal((200, 2))
    ends, log_density = field.solve(starts)

    def error(steps):
        if quantity == "forward":
            return rms(mfgflow.apply(field.folder, starts, "--steps", steps) - ends)
        back = mfgflow.apply(field.folder, ends, "--steps", steps, "--reverse", "--log-density", "log.npy")
        if quantity == "backward":
            return rms(back - starts)
        return np.abs(np.load(mfgflow.folder / "log.npy").ravel() - log_density).mean()

    assert order(error, steps) == pytest.approx(expected, abs=0.15)


@pytest.mark.parametrize("interval", ["first", "middle", "last"])
def test_the_frames_interpolation(mfgflow, interval):
    """With no gain a point keeps its place in the frame: 0 follows the mean, and 1 stays a scale above it."""
    phases = np.pi * np.arange(4) / 4

    def frame(times):
        angles = np.add.outer(5 * times, phases)
        return np.stack([np.sin(angles), 2 + np.cos(angles)])

    def errors(steps):
        field = Field(mfgflow, *frame(np.linspace(0, 1, steps + 1)), gain=1e-30)
        field.store("rk4")
        time = ({"first": 0, "middle": steps // 2, "last": steps - 1}[interval] + 0.4) / steps
        mean, above = mfgflow.apply(field.folder, frame(0).cumsum(0), "--time", time)
        return np.linalg.norm(np.stack([mean, above - mean]) - frame(time), axis=1)

    assert order(errors, 12) == pytest.approx([4, 4], abs=0.15)


@pytest.mark.parametrize(("quadrature", "expected"), [("trapezoid", 2), ("left", 1)])
def test_the_running_costs_quadrature(mfgflow, quadrature, expected):
    def error(steps):
        script = f"""
            let running = potential(|x| 2 * norm2(x));
            let terminal = potential(|x| norm2(x - 1));
            let control = game(#{{ initial: gaussian([1], 0.25), running: running, terminal: terminal }});
            solve(control, #{{ particles: 64, steps: {steps}, quadrature: "{quadrature}", {NO_FLOW} }});
        """
        paths, one = particles(mfgflow.run(script)), np.ones(1)
        return rms(paths - riccati_paths(paths[:, 0], np.linspace(0, 1, steps + 1), 4 * one, 0, one, one))

    assert order(error, 8) == pytest.approx(expected, abs=0.1)


def test_forward_differences_bias_the_field_at_first_order_and_the_cubic_does_not(mfgflow):
    """Under the running cost 2x the velocity is 2 (t − 1). The particles are exact; only the field errs."""
    starts = np.linspace(-1, 1, 21)[:, None]

    def error(steps, interpolant="differences"):
        done = mfgflow.run(f"""
            solve(game(#{{ initial: gaussian([0], 1), running: potential(|x| 2 * x[0]) }}), #{{
                particles: 256, steps: {steps}, epochs: 1,
                flow: #{{
                    interpolant: "{interpolant}", standardise: false,
                    hidden: [16], updates: 2000, rate: 0.02,
                }},
            }});
        """)
        return rms(mfgflow.apply(done.folder, starts, "--time", 0.5, "--steps", 64) - (starts - 0.75))

    assert order(error, 4) == pytest.approx(1, abs=0.1)
    assert error(4, "smooth") < error(4) / 20


@pytest.mark.parametrize(("weight", "imitation"), [(1, 1), (2, 1), (2, 0.5)])
def test_the_rate_of_fictitious_play(mfgflow, weight, imitation):
    """Here a best response keeps the share k = imitation / 2 of the error in the population's mean.

    Update l thus multiplies that error by 1 − (1 − k) p / (l + p), and it falls as l to the power −(1 − k) p.
    """

    def error(updates):
        script = f"""
            let terminal = moments(|y| y, |x, m| norm2(x - {imitation} * m - 1) / 2);
            solve(game(#{{ initial: gaussian([3], 1), terminal: terminal }}), #{{
                update: "fictitious", fictitious_weight: {weight}, updates: {updates}, tolerance: 0,
                particles: 16, {NO_FLOW}
            }});
        """
        means = particles(mfgflow.run(script)).mean(0)[:, 0]
        return abs(means[-1] - (means[0] + 1) / (2 - imitation))

    assert order(error, 64) == pytest.approx((1 - imitation / 2) * weight, abs=0.03)
