"""The game of scripts/crowd.rhai in two dimensions, solved by Ritz's method.

The game has a potential: its equilibrium minimises the population's mean cost. Each node of a path is
taken to be a smooth function of the start, and the KL divergence comes from the Jacobian. Nothing is sampled.
"""

import numpy as np
from scipy.stats import norm

CENTRE, VARIANCE, KL_WEIGHT = np.array([0.0, 3.0]), 0.3, 5
# Odd powers of the first coordinate move it, and even ones the second: the game is symmetric in the first.
POWERS = np.array([(i, j) for i in range(10) for j in range(5)])
MOVES = np.column_stack([POWERS[:, 0] % 2 == 1, POWERS[:, 0] % 2 == 0])


def monomials(starts):
    """Of the squashed start, so that they stay bounded in the tails."""
    return (np.arctan(starts - CENTRE)[:, None] ** POWERS).prod(-1)


def crowd_optimum(obstacle, steps=12):
    """The least cost under the trapezoid rule, and a function from starts to their paths."""
    noise = np.mgrid[-3.9:4:0.2, -3.8:4:0.4].reshape(2, -1).T
    grid, shares = CENTRE + VARIANCE**0.5 * noise, norm.pdf(noise).prod(1) / norm.pdf(noise).prod(1).sum()
    basis = monomials(grid)
    # A complex step gives derivatives to full precision.
    slopes = np.stack([monomials(grid + 1e-20j * axis).imag / 1e-20 for axis in np.eye(2)], axis=1)
    trapezoid = np.r_[0.5, np.ones(steps - 1), 0.5] / steps

    def cost_and_gradient(shifts):
        paths = np.concatenate([grid[None], grid + basis @ shifts])
        velocity = steps * np.diff(paths, axis=0)
        hill = obstacle * np.exp(-(paths**2) @ [0.5, 1]) / (2 * np.pi * 0.5**0.5)
        jacobian, miss = np.eye(2) + slopes @ shifts[-1], paths[-1] + CENTRE
        growth = np.linalg.det(jacobian)
        assert growth.min() > 0, "the change of variables holds only for a map that does not fold"
        kl = (miss**2 / VARIANCE - noise**2).sum(1) / 2 - np.log(growth)
        cost = shares @ ((velocity**2).sum(2).mean(0) / 2 + trapezoid @ hill + KL_WEIGHT * kl)

        force = -(trapezoid[:, None] * hill)[1:, :, None] * paths[1:] * [1, 2] - np.diff(
            velocity, axis=0, append=0
        )
        force[-1] += KL_WEIGHT * miss / VARIANCE
        gradient = (shares * basis.T) @ force
        gradient[-1] -= KL_WEIGHT * np.einsum("p,pib,pji->bj", shares, slopes, np.linalg.inv(jacobian))
        return cost, gradient * MOVES

    # Descent in about the metric of the cost's own curvature. A line search would leap to maps that fold.
    mass, stiffness = (shares * basis.T) @ basis, np.einsum("p,pia,pib->ab", shares, slopes, slopes)
    differences, end = np.eye(steps) - np.eye(steps, k=-1), np.diag(np.arange(steps) == steps - 1)
    metric = np.kron(steps * differences.T @ differences + np.eye(steps), mass)
    metric += np.kron(end, 3 * KL_WEIGHT * (mass / VARIANCE + stiffness))
    inverse, shifts = np.linalg.inv(metric), np.zeros((steps, len(POWERS), 2))
    shifts[:, 0, 1] = -6 * np.arange(1, steps + 1) / steps
    for _ in range(150):
        cost, gradient = cost_and_gradient(shifts)
        shifts -= (inverse @ gradient.reshape(-1, 2)).reshape(shifts.shape)

    return cost, lambda starts: np.stack([starts, *(starts + monomials(starts) @ shifts)], axis=1)
