"""The shipped image recipe against its first outer loop in PyTorch, from the same weights and batches."""

import shutil

import numpy as np
import pytest
import torch
from conftest import SCRIPTS
from draws import Key, read_checkpoint, unit
from interruption import checkpoints
from torch import nn
from torch.nn import functional

SIDE, CHANNELS, WIDTH = 4, 2, 8
SIZE = SIDE * SIDE * CHANNELS
PARTICLES, BATCH, STEPS, PASSES = 48, 16, 3, 20
LINES, WARM_UP, FLOW_BATCH, FLOW_UPDATES = 8, 5, 8, 6
# The target has mean 0 and variance 1, as scaled latents have about.
SOURCE, TARGET = (-1.0, 2.0), (-(3**0.5), 3**0.5)
KEY = Key(0).purpose("solve")

SCRIPT = f"""
import "modules/translation" as translation;
let settings = translation::paper_settings(1, param("loops", 1), {BATCH}, {PASSES}, {FLOW_UPDATES});
settings.flow += #{{ widths: {[WIDTH] * 3}, batch: {FLOW_BATCH} }};
settings.critic.widths = {[WIDTH] * 3};
settings.classifier.kl += #{{ batch: {BATCH}, warm_up_updates: {WARM_UP} }};
settings.classifier.solve += #{{ particles: {PARTICLES}, steps: {STEPS}, start_updates: {LINES} }};
let side = |low, high| #{{
    distribution: uniform(low * ones({SIZE}), high * ones({SIZE})), image: {[SIDE, SIDE, CHANNELS]},
}};
translation::transport(side.call{SOURCE}, side.call{TARGET}, settings);
"""


def as_images(rows):
    return rows.reshape(-1, SIDE, SIDE, CHANNELS).permute(0, 3, 1, 2)


def as_rows(images):
    return images.permute(0, 2, 3, 1).flatten(1)


class Field(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = nn.ModuleList(
            [
                nn.Conv2d(CHANNELS + 1, WIDTH, 3, 1, 1),
                nn.Conv2d(WIDTH + 1, WIDTH, 3, 1, 1),
                nn.Conv2d(WIDTH + 1, WIDTH, 3, 2, 1),
                nn.ConvTranspose2d(WIDTH + 1, WIDTH, 4, 2, 1),
                nn.ConvTranspose2d(WIDTH + 1, WIDTH, 3, 1, 1),
                nn.ConvTranspose2d(WIDTH + 1, CHANNELS, 3, 1, 1),
            ]
        )

    def forward(self, rows, times):
        x = as_images(rows)
        for layer in self.layers:
            x = layer(torch.cat([x, times.reshape(-1, 1, 1, 1).expand_as(x[:, :1])], 1))
            x = x if layer is self.layers[-1] else x.relu()
        return as_rows(x)


class Classifier(nn.Module):
    def __init__(self):
        super().__init__()
        convolutions = [
            nn.Conv2d(CHANNELS, WIDTH, 3, 1, 1),
            nn.Conv2d(WIDTH, WIDTH, 3, 1, 1),
            nn.Conv2d(WIDTH, WIDTH, 3, 2, 1),
            nn.ConvTranspose2d(WIDTH, WIDTH, 4, 2, 1),
            nn.ConvTranspose2d(2 * WIDTH, WIDTH, 3, 1, 1),
        ]
        self.blocks = nn.ModuleList(nn.Sequential(c, nn.GroupNorm(2, WIDTH), nn.SiLU()) for c in convolutions)
        self.last = nn.ConvTranspose2d(2 * WIDTH, CHANNELS, 3, 1, 1)
        self.head = nn.Sequential(
            nn.Linear(SIZE, SIZE), nn.ReLU(), nn.Linear(SIZE, SIZE), nn.ReLU(), nn.Linear(SIZE, 1)
        )

    def forward(self, rows):
        first = self.blocks[0](as_images(rows))
        second = self.blocks[1](first)
        x = self.blocks[4](torch.cat([self.blocks[3](self.blocks[2](second)), second], 1))
        return self.head(as_rows(self.last(torch.cat([x, first], 1))))[:, 0]


def in_our_order(weights):
    return weights.permute(2, 3, 1, 0) if weights.dim() == 4 else weights.t()


def initialised(network, key):
    """PyTorch's own bounds, on the run's uniform draws."""
    for index, weights in enumerate(network.double().parameters()):
        if weights.dim() > 1:
            bound = nn.init._calculate_fan_in_and_fan_out(weights)[0] ** -0.5
        if len(weights) == 1 or weights.std() > 0:
            ours = in_our_order(weights.data)
            ours.copy_(torch.from_numpy(bound * (2 * key.at(index).uniform(*ours.shape) - 1)))
    return network, torch.optim.Adam(network.parameters(), 1e-3)


def flattened(network):
    return torch.cat([in_our_order(weights.data).flatten() for weights in network.parameters()]).numpy()


def draw(box, key, rows):
    return torch.from_numpy(box[0] + (box[1] - box[0]) * key.uniform(rows, SIZE))


def step(optimiser, loss):
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()


def outer_loop(starts):
    """The particles, the classifier and the field: each as it was before it was optimised, and after."""
    field, field_adam = initialised(Field(), KEY.purpose("flow").purpose("weights"))
    classifier, classifier_adam = initialised(Classifier(), KEY.purpose("kl").purpose("weights"))
    first_weights = flattened(classifier), flattened(field)
    classifier_updates = iter(range(10**6))

    def batch_of(update):
        words = np.array([KEY.purpose("flowbatches").at(update).words(row) for row in range(FLOW_BATCH)])
        return words[:, 0] * PARTICLES >> 32, torch.from_numpy(unit(words[:, 1]))

    def regress(points, times, velocities):
        step(field_adam, (field(points, times) - velocities).square().sum(1).mean())

    def train_classifier(ends, updates):
        for _ in range(updates):
            update = next(classifier_updates)
            rows = [KEY.purpose("klends").at(update).shuffled(row, PARTICLES) for row in range(BATCH)]
            logits = classifier(
                torch.cat([ends[rows], draw(TARGET, KEY.purpose("kltarget").at(update), BATCH)])
            )
            labels = (torch.arange(2 * BATCH) < BATCH).double()
            step(classifier_adam, functional.binary_cross_entropy_with_logits(logits, labels))

    for update in range(LINES):
        if update % (PARTICLES // FLOW_BATCH) == 0:
            key = KEY.purpose("lines").at(update)
            pairs = torch.stack(
                [draw(SOURCE, key.child(0), PARTICLES), draw(TARGET, key.child(1), PARTICLES)]
            )
        rows, times = batch_of(update)
        start, end = pairs[:, rows]
        regress(start + times[:, None] * (end - start), times, end - start)

    nodes, h = [starts], 1 / STEPS
    with torch.no_grad():
        for time in torch.arange(STEPS).double() * h:
            slopes = [field(nodes[-1], time)]
            for offset in (h / 2, h / 2, h):
                slopes.append(field(nodes[-1] + offset * slopes[-1], time + offset))
            nodes.append(nodes[-1] + h / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3]))
    moving = torch.stack(nodes[1:]).requires_grad_()
    train_classifier(moving.data[-1], WARM_UP)

    particle_adam = torch.optim.Adam([moving], 1e-3)
    for done in range(1, PASSES + 1):
        for rows in torch.arange(PARTICLES).split(BATCH):
            paths = torch.cat([starts[None, rows], moving[:, rows]])
            step(
                particle_adam, paths.diff(dim=0).square().sum() / (2 * h) + 280 * classifier(paths[-1]).sum()
            )
        if done % 10 == 0:
            train_classifier(moving.data[-1], 10)

    paths = torch.cat([starts[None], moving.data])
    for update in range(LINES, LINES + FLOW_UPDATES):
        chosen, times = paths[:, batch_of(update)[0]], torch.arange(STEPS).double() * h
        regress(chosen[:-1], times.repeat_interleave(FLOW_BATCH), chosen.diff(dim=0).flatten(0, 1) / h)
    return {
        "state.positions": (torch.stack(nodes).numpy().ravel(), paths.numpy().ravel()),
        "state.costs.kl.weights": (first_weights[0], flattened(classifier)),
        "state.flow.weights": (first_weights[1], flattened(field)),
    }


def solved(mfgflow, **parameters):
    shutil.copytree(SCRIPTS / "modules", mfgflow.folder / "modules")
    return read_checkpoint(checkpoints(mfgflow.run(SCRIPT, **parameters).folder)[-1])


@pytest.mark.quick
def test_one_outer_loop_gives_what_pytorch_gives(mfgflow):
    torch.set_num_threads(1)
    stored = solved(mfgflow)
    starts = np.frombuffer(stored["state.positions"], np.float32).reshape(-1, PARTICLES, SIZE)[0]
    for name, (before, after) in outer_loop(torch.tensor(starts).double()).items():
        error = np.frombuffer(stored[name], np.float32) - after
        # Against how far the loop moved them, which is far less than their size.
        assert np.linalg.norm(error) < 1e-3 * np.linalg.norm(after - before), name


def test_the_classifier_is_warmed_up_in_the_first_loop_alone(mfgflow):
    updates = np.frombuffer(solved(mfgflow, loops=3)["state.costs.kl.adam.updates"])
    assert updates == WARM_UP + 3 * PASSES
