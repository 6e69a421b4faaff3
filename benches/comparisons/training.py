"""One update of a velocity field by flow matching between two sets of points: draw, pair, regress, step."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor, nn
from torch.utils.flop_counter import FlopCounterMode
from torchcfm import ExactOptimalTransportConditionalFlowMatcher

from .race import Bench, Row, dataset, require_agreement

IMAGE = [8, 8, 12]
CHANNELS = [64, 256, 512, 512, 1024]
NOTE = (
    "Training: an update draws a batch from each of two Gaussian samples, regresses on the lines between "
    "them and takes a step of Adam. PyTorch runs eager and compiled, with its fused Adam; OT-CFM pairs by "
    "TorchCFM, which calls POT, or by SciPy. The sides draw their own random numbers, so only their mean "
    "losses are compared, to 20%."
)
SCRIPT = """
baseline("{method}", samples("{files[0]}"), samples("{files[1]}"), #{{
    reflows: 0, epochs: 2, particles: {particles}, steps: 1, save_every: 0,
    flow: #{{
        {network}, batch: {work.batch}, updates: {work.updates}, rate: {work.rate:f}, schedule: "constant",
        optimiser: "adam", betas: [0.9, 0.999], clip: 0, standardise: false, integrator: "euler",
    }},
}});
"""

# From starts and ends to times, points and velocities.
Lines = Callable[[Tensor, Tensor], tuple[Tensor, Tensor, Tensor]]


@dataclass
class Work:
    title: str
    aim: float
    dimension: int
    # A perceptron's layers. Without them, the paper's convolutional network.
    hidden: list[int] | None
    # The updates of one turn.
    updates: int
    rate: float = 1e-3
    batch: int = 256
    is_paired: bool = False

    def sides(self) -> list[Tensor]:
        torch.manual_seed(0)
        shape = (16 * self.batch, self.dimension)
        return [torch.randn(shape), torch.normal(1.0, 0.5, shape)]


class Convolutional(nn.Module):
    """The paper's velocity field on latent images, in which each layer sees the time as one more channel."""

    def __init__(self) -> None:
        super().__init__()
        pairs = list(enumerate(zip([IMAGE[2], *CHANNELS], CHANNELS, strict=False)))
        encoding = [nn.Conv2d(a + 1, b, 3, 2 if layer == 2 else 1, 1) for layer, (a, b) in pairs]
        decoding = [nn.ConvTranspose2d(b + 1, a, *((4, 2) if i == 2 else (3, 1)), 1) for i, (a, b) in pairs]
        self.layers = nn.ModuleList(encoding + decoding[::-1]).to(memory_format=torch.channels_last)

    def forward(self, rows: Tensor) -> Tensor:
        values = rows[:, :-1].unflatten(1, IMAGE)
        for index, layer in enumerate(self.layers):
            times = rows[:, None, None, -1:].expand(*values.shape[:3], 1)
            timed = torch.cat([values.relu() if index else values, times], 3)
            values = layer(timed.permute(0, 3, 1, 2)).permute(0, 2, 3, 1)
        return values.flatten(1)


def perceptron(dimension: int, hidden: list[int]) -> nn.Module:
    """Starts from mfgflow's distribution of weights, so that the losses can be compared."""
    widths, layers = [dimension + 1, *hidden, dimension], []
    for index, (inputs, outputs) in enumerate(zip(widths, widths[1:], strict=False)):
        layers += [nn.Linear(inputs, outputs), nn.SiLU()]
        layers[-2].weight.data *= 2 if index < len(hidden) else 0.1
    return nn.Sequential(*layers[:-1])


def independent_lines(starts: Tensor, ends: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    times = torch.rand(len(starts))
    return times, torch.lerp(starts, ends, times[:, None]), ends - starts


def lines_by_scipy(starts: Tensor, ends: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    # Centring leaves the best pairing as it is, and shortens the search.
    costs = torch.cdist(*((side - side.mean(0)) / side.std() for side in (starts, ends))).square()
    return independent_lines(starts, ends[linear_sum_assignment(costs.numpy())[1]])


class Learner:
    def __init__(self, work: Work, lines: Lines, compiled: bool) -> None:
        self.work, self.lines, self.sides = work, lines, work.sides()
        self.network = perceptron(work.dimension, work.hidden) if work.hidden else Convolutional()
        self.optimiser = torch.optim.Adam(self.network.parameters(), work.rate, fused=True)
        self.loss = torch.compile(self.flow_loss, dynamic=False) if compiled else self.flow_loss
        self.epoch_losses: list[float] = []

    def flow_loss(self, times: Tensor, points: Tensor, velocities: Tensor) -> Tensor:
        outputs = self.network(torch.cat([points, times[:, None]], 1))
        return nn.functional.mse_loss(outputs, velocities, reduction="sum") / len(points)

    def update(self) -> float:
        starts, ends = (side[torch.randint(len(side), (self.work.batch,))] for side in self.sides)
        self.optimiser.zero_grad()
        loss = self.loss(*self.lines(starts, ends))
        loss.backward()
        self.optimiser.step()
        return float(loss.item())

    def epoch(self) -> None:
        self.epoch_losses.append(sum(self.update() for _ in range(self.work.updates)) / self.work.updates)


def learners(work: Work) -> dict[str, Learner]:
    if work.is_paired:
        torchcfm = ExactOptimalTransportConditionalFlowMatcher().sample_location_and_conditional_flow
        pairings = {"TorchCFM": torchcfm, "PyTorch and SciPy": lines_by_scipy}
        return {name: Learner(work, lines, False) for name, lines in pairings.items()}
    forms = {"PyTorch, eager": False, "PyTorch, compiled": True}
    return {name: Learner(work, independent_lines, compiled) for name, compiled in forms.items()}


def compare(work: Work, bench: Bench) -> Row:
    convolutional = f'image: {IMAGE}, widths: {CHANNELS}, activation: "relu"'
    network = f"hidden: {work.hidden}" if work.hidden else convolutional
    method = "ot_cfm" if work.is_paired else "rectified_flow"
    files = [bench.folder / "source.npy", bench.folder / "target.npy"]
    for file, side in zip(files, work.sides(), strict=True):
        np.save(file, side.numpy())
    # Enough pairs to measure the mean squared velocity, of which mfgflow's loss is a share.
    particles = 4096 // work.dimension + 1
    text = SCRIPT.format(method=method, files=files, work=work, network=network, particles=particles)
    script = bench.script(text)
    peers = learners(work)
    name = bench.fastest({name: partial(bench.seconds, peer.epoch) for name, peer in peers.items()})

    def ours() -> float:
        done = bench.run(script)
        loss = dataset(done, "metrics/flow_loss")[1] * float(torch.sub(*work.sides()).square().sum(1).mean())
        for other, peer in peers.items():
            require_agreement(f"the second epoch's loss from {other}", loss, peer.epoch_losses[1], 0.2)
        return bench.on_our_clock(done, float(dataset(done, "metrics/seconds")[1]) / work.updates)

    result = bench.race(ours, name, lambda: bench.seconds(peers[name].epoch) / work.updates)
    with FlopCounterMode(display=False) as counter:
        next(iter(peers.values())).update()
    return Row(work.title, result, work.aim, counter.get_total_flops(), NOTE)


WORKS = {
    "mlp-64": Work("Training update, MLP 3 × 64, d = 2, batch 256", 2, 2, [64] * 3, 500),
    "mlp-128": Work("Training update, MLP 3 × 128, d = 16, batch 256", 2, 16, [128] * 3, 300),
    "mlp-512": Work("Training update, MLP 6 × 512, d = 64, batch 256", 1.3, 64, [512] * 6, 20, 1e-4),
    "convolution": Work(
        "Training update, the paper's convolutional field, batch 64", 2.2, 768, None, 3, 1e-5, 64
    ),
    "ot-cfm": Work("OT-CFM update, MLP 3 × 64, d = 2, batch 256", 2, 2, [64] * 3, 100, 1e-2, is_paired=True),
}
ROWS: dict[str, Callable[[Bench], Row]] = {name: partial(compare, work) for name, work in WORKS.items()}
