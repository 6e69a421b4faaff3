"""Loads a run of mfgflow, plots it, and rebuilds its velocity field in PyTorch.

    python3 examples/rebuild_field.py runs/congestion congestion.png

It needs h5py, matplotlib, safetensors and torch. For a named solve, give DIR/stages/NAME.
A game with noise or dynamics has no velocity field; `mfgflow apply --control` gives its policy.
"""

import argparse
import json
import math
from pathlib import Path

import h5py
import torch
from matplotlib.figure import Figure
from safetensors import safe_open
from torch import Tensor

ACTIVATIONS = {"silu": torch.nn.SiLU, "relu": torch.nn.ReLU, "tanh": torch.nn.Tanh}


class VelocityField(torch.nn.Module):
    """A perceptron that works in a frame which moves with the population.

    `forward` and `carry` take the game's own time. The other methods take it as a share of the horizon.
    """

    def __init__(self, path: Path) -> None:
        super().__init__()
        with safe_open(path, framework="pt") as file:
            metadata = {name: json.loads(text) for name, text in file.metadata().items()}
            tensors = {name: file.get_tensor(name) for name in list(file.keys())}
        architecture = metadata["architecture"]
        if architecture["kind"] != "mlp":
            raise ValueError(
                f"{path} holds a {architecture['kind']} network; this example builds perceptrons"
            )

        layers: list[torch.nn.Module] = []
        for index in range(len(architecture["hidden"]) + 1):
            weight, bias = tensors[f"layers.{index}.weight"], tensors[f"layers.{index}.bias"]
            linear = torch.nn.Linear(weight.shape[0], weight.shape[1])
            linear.load_state_dict({"weight": weight.T, "bias": bias})
            layers += [linear, ACTIVATIONS[architecture["activation"]]()]
        self.network = torch.nn.Sequential(*layers[:-1])
        # Most frames lie along the coordinates, and store no axes.
        self.axes: Tensor = tensors.get("frame.axes", torch.eye(metadata["dimension"]))
        self.means: Tensor = tensors["frame.turned_means" if "frame.axes" in tensors else "frame.means"]
        self.scales: Tensor = tensors["frame.scales"]
        self.horizon: float = metadata.get("horizon", 1.0)
        self.pace: float = metadata["pace"]
        self.gain: float = metadata["gain"]
        self.clock: list[float] = metadata["clock"]
        self.integrator: str = metadata["integrator"]
        self.steps: int = metadata["steps"]
        self.axis_paces: Tensor = torch.ones(metadata["dimension"])
        if "frame.axes" in tensors:
            self.axis_paces = (self.scales[-1] / self.scales[0] / self.pace).clamp(1 / 8, 8)

    def frame(self, t: float | Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the scale at a time: the cubic through the four nearest nodes."""
        intervals = len(self.means) - 1
        left = min(int(t * intervals), intervals - 1)
        first = max(min(left - 1, intervals - 3), 0)
        nodes = range(first, min(first + 4, intervals + 1))
        mean, scale = self.means[first], self.scales[first]
        for node in nodes[1:]:
            weight: float | Tensor = 1.0
            for other in nodes:
                if other != node:
                    weight = weight * (t * intervals - other) / (node - other)
            mean = mean + weight * (self.means[node] - self.means[first])
            scale = scale + weight * (self.scales[node] - self.scales[first])
        return mean, scale.clamp(min=torch.minimum(self.scales[left], self.scales[left + 1]) / 2)

    def paced(self, t: float) -> float:
        """The network's time s at t."""
        return self.pace * t / (1 - t + self.pace * t)

    def slope(self, z: Tensor, s: float) -> Tensor:
        """dz/ds, where z = (x @ axes - mean) / scale."""
        time = z.new_full((len(z), 1), self.clock[0] * s + self.clock[1])
        output: Tensor = self.network(torch.cat([z, time], dim=1))
        return self.gain * output * self.axis_paces / (1 - s + self.axis_paces * s) ** 2

    def forward(self, x: Tensor, t: float) -> Tensor:
        """The velocity dx/dt of points x, one to a row, by the chain rule through the frame."""
        t /= self.horizon
        mean, scale = self.frame(t)
        mean_rate, scale_rate = torch.autograd.functional.jacobian(self.frame, torch.tensor(float(t)))
        z = (x @ self.axes - mean) / scale
        pace_rate = self.pace / (1 - t + self.pace * t) ** 2
        velocity: Tensor = mean_rate + scale_rate * z + scale * pace_rate * self.slope(z, self.paced(t))
        return velocity @ self.axes.T / self.horizon

    def carry(self, x: Tensor, start: float = 0.0, end: float | None = None) -> Tensor:
        """Moves points from one time to another, in the same steps as `mfgflow apply`."""
        start, end = start / self.horizon, 1.0 if end is None else end / self.horizon
        mean, scale = self.frame(start)
        z = (x @ self.axes - mean) / scale
        span = self.paced(end) - self.paced(start)
        steps = math.ceil(abs(span) * self.steps - 1e-6)
        for step in range(steps):
            h = span / steps
            s = self.paced(start) + step * h
            k1 = self.slope(z, s)
            if self.integrator == "euler":
                z = z + h * k1
            else:
                k2 = self.slope(z + h / 2 * k1, s + h / 2)
                k3 = self.slope(z + h / 2 * k2, s + h / 2)
                k4 = self.slope(z + h * k3, s + h)
                z = z + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        mean, scale = self.frame(end)
        return (mean + scale * z) @ self.axes.T


def main() -> None:
    parser = argparse.ArgumentParser(description="Plots a run, and moves its players again in PyTorch.")
    parser.add_argument("run", type=Path, help="the run's folder")
    parser.add_argument("picture", type=Path, help="the file to draw in")
    arguments = parser.parse_args()

    with h5py.File(arguments.run / "run.h5", "r") as run:
        time = run["time"][:]
        rollout = torch.from_numpy(run["rollout"][:100]).float()  # [particle, time, coordinate]
        flow_loss = run["metrics/flow_loss"][:]

    field = VelocityField(arguments.run / "velocity.safetensors")
    with torch.no_grad():
        ends = field.carry(rollout[:, 0])
    print(f"PyTorch's ends are within {(ends - rollout[:, -1]).abs().max():.1e} of the stored rollout's")

    figure = Figure(figsize=(10, 4), layout="constrained")
    paths, losses = figure.add_subplot(1, 2, 1), figure.add_subplot(1, 2, 2)
    last = rollout.shape[2] - 1
    paths.plot(time, rollout[:, :, last].numpy().T, color="tab:blue", alpha=0.3, linewidth=0.8)
    paths.plot(
        [time[-1]] * len(ends), ends[:, last].numpy(), ".", color="tab:orange", label="moved in PyTorch"
    )
    paths.set(xlabel="time t", ylabel=f"x[{last}]")
    paths.legend()
    losses.semilogy(range(1, len(flow_loss) + 1), flow_loss, marker="o")
    losses.set(xlabel="epoch", ylabel="flow loss")
    figure.savefig(arguments.picture)


if __name__ == "__main__":
    main()
