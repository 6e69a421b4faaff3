"""The equilibrium of a game on a line whose costs read the density, without estimating any density.

Players keep their order, so the population is a chain of cells of fixed mass, and a cell's density is its
mass over its length. Such a game's equilibrium minimises one energy, which L-BFGS does in double precision.
"""

import numpy as np
import torch


def free(_x, _p):
    return 0


def equilibrium(quantile, running=free, terminal=free, cells=160, steps=24):
    """`quantile` maps ranks to starts. The energies are per unit of mass: F = d(p · energy(x, p)) / dp.

    Returns the starts, the ends and the masses of the cells, and the mean kinetic cost.
    """
    ranks = (1 - np.cos(np.linspace(0.03, np.pi - 0.03, cells + 1))) / 2
    masses, starts = torch.tensor(np.diff(ranks) / np.ptp(ranks)), torch.tensor(quantile(ranks))
    weights = torch.full((steps + 1,), 1 / steps, dtype=torch.float64)
    weights[[0, -1]] /= 2
    # Each step shifts the chain and stretches each cell, which keeps the order.
    unknowns = torch.zeros((steps, cells + 1), dtype=torch.float64, requires_grad=True)

    def parts():
        moved = torch.cat([torch.zeros_like(unknowns[:1]), unknowns.cumsum(0) / steps**0.5])
        lengths = starts.diff() * (moved[:, 1:] * cells**0.5).exp()
        centres = lengths.cumsum(1) - lengths / 2
        centres = (
            centres - (centres @ masses)[:, None] + moved[:, :1] + (starts[1:] + starts[:-1]) @ masses / 2
        )
        kinetic = (centres.diff(dim=0) ** 2 @ masses).sum() * steps / 2
        density = masses / lengths
        paid = weights @ (running(centres, density) * masses).sum(1)
        return centres, kinetic, kinetic + paid + (terminal(centres[-1], density[-1]) * masses).sum()

    optimiser = torch.optim.LBFGS(
        [unknowns], max_iter=1500, history_size=30, tolerance_change=1e-12, line_search_fn="strong_wolfe"
    )

    def energy():
        optimiser.zero_grad()
        total = parts()[2]
        total.backward()
        return total

    optimiser.step(energy)
    centres, kinetic, _ = parts()
    return centres[0].detach().numpy(), centres[-1].detach().numpy(), masses.numpy(), kinetic.item()
