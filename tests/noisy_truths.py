"""Equilibria with noise that mfgflow did not compute: Riccati's equations, and two solvers on grids."""

from dataclasses import dataclass

import numpy as np
from scipy.integrate import solve_ivp
from scipy.ndimage import gaussian_filter

ACCURATE = {"rtol": 1e-8, "atol": 1e-10, "dense_output": True}


@dataclass
class LinearQuadratic:
    """With m and w the population's mean state and control:

    drift     a x + a_mean m + b u + b_mean w
    running   u·r u / 2 + u·cross w + (x − follow m)·q (x − follow m) / 2
    terminal  (x − goal)·final (x − goal) / 2
    """

    mean: np.ndarray
    covariance: np.ndarray
    a: np.ndarray
    b: np.ndarray
    r: np.ndarray
    q: np.ndarray
    final: np.ndarray
    goal: np.ndarray
    noise: np.ndarray
    a_mean: np.ndarray
    b_mean: np.ndarray
    cross: np.ndarray
    follow: np.ndarray
    horizon: float = 1.0
    discount: float = 0.0

    def __post_init__(self):
        d, span = len(self.mean), (self.horizon, 0)
        self.own = np.linalg.solve(self.r, self.b.T)
        self.common = np.linalg.solve(self.r + self.cross, self.b.T)
        slow, push = self.a.T - self.discount * np.eye(d), (self.b + self.b_mean) @ self.common

        # A player's costate is p (x − m) + n m + shift.
        def backward(_, state):
            p, n, shift = state[: d * d].reshape(d, d), state[d * d : -d].reshape(d, d), state[-d:]
            rates = [
                slow @ p + p @ self.a - p @ self.b @ self.own @ p + self.q,
                slow @ n + n @ (self.a + self.a_mean - push @ n) + self.q - self.q @ self.follow,
                (slow - n @ push) @ shift,
            ]
            return -np.concatenate([rate.ravel() for rate in rates])

        last = np.concatenate([self.final.ravel(), self.final.ravel(), -self.final @ self.goal])
        self.costates = solve_ivp(backward, span, last, **ACCURATE).sol

        def forward(t, state):
            m, covariance = state[:d], state[d:-1].reshape(d, d)
            gain, w = self.feedback(t, m)
            growth, gap = (self.a + self.b @ gain) @ covariance, m - self.follow @ m
            spent = np.trace((gain.T @ self.r @ gain + self.q) @ covariance) + gap @ self.q @ gap
            spent += w @ (self.r + 2 * self.cross) @ w
            rates = [
                (self.a + self.a_mean) @ m + (self.b + self.b_mean) @ w,
                growth + growth.T + np.diag(self.noise**2),
                np.exp(-self.discount * t) * spent / 2,
            ]
            return np.concatenate([np.ravel(rate) for rate in rates])

        first = np.concatenate([self.mean, self.covariance.ravel(), [0]])
        self.states = solve_ivp(forward, span[::-1], first, **ACCURATE).sol
        m, covariance = self.moments(self.horizon)
        ending = np.trace(self.final @ covariance) + (m - self.goal) @ self.final @ (m - self.goal)
        self.cost = self.states(self.horizon)[-1] + np.exp(-self.discount * self.horizon) * ending / 2

    def feedback(self, t, m):
        """The control is gain (x − m) + w."""
        d, state = len(m), self.costates(t)
        p, n, shift = state[: d * d].reshape(d, d), state[d * d : -d].reshape(d, d), state[-d:]
        return -self.own @ p, -self.common @ (n @ m + shift)

    def moments(self, t):
        d, state = len(self.mean), self.states(t)
        return state[:d], state[d:-1].reshape(d, d)

    def control(self, points, t):
        m = self.moments(t)[0]
        gain, w = self.feedback(t, m)
        return (points - m) @ gain.T + w


@dataclass
class Masses:
    """A population on a grid: the cells' centres along each axis, and their masses as [time, cells...]."""

    axes: list
    masses: np.ndarray
    horizon: float
    cost: float

    def distance(self, points, t):
        """The largest W₁ between a marginal of the points and the grid's at time t."""
        mass = self.masses[round(t / self.horizon * (len(self.masses) - 1))]
        distances = []
        for index, axis in enumerate(self.axes):
            marginal = np.moveaxis(mass, index, 0).reshape(len(axis), -1).sum(1)
            edges = axis + (axis[1] - axis[0]) / 2
            found = np.searchsorted(np.sort(points[:, index]), edges) / len(points)
            distances.append(np.abs(found - marginal.cumsum()).sum() * (axis[1] - axis[0]))
        return max(distances)


def bump_mean(axes, mass, width):
    """The mean over the masses of exp(−|x − y|² / width)."""
    sigmas = [np.sqrt(width / 2) / (axis[1] - axis[0]) for axis in axes]
    height = np.prod([np.sqrt(2 * np.pi) * sigma for sigma in sigmas])
    return height * gaussian_filter(mass, sigmas, mode="constant", truncate=6)


def normal_mass(axes, mean, variance):
    points = np.meshgrid(*axes, indexing="ij")
    mass = np.exp(-sum((x - centre) ** 2 for x, centre in zip(points, mean, strict=True)) / (2 * variance))
    return mass / mass.sum()


def fixed_point(respond, masses, share):
    for _ in range(3000):
        fresh, cost = respond(masses)
        if np.abs(fresh - masses).sum() < 2e-4 * len(masses):
            return fresh, cost
        masses = masses + share * (fresh - masses)
    raise AssertionError("the grid's population did not settle")


def kinetic_response(axes, first, noise, running, ending, horizon=1.0, edges="constant"):
    """For the effort |u|² / 2. The players' law is Brownian motion's, weighted by exp(−costs / noise²).

    `running` holds the cost at each time. `edges` is "reflect" for walls, and "wrap" for a torus.
    """
    step = horizon / (len(running) - 1)
    sigmas = [noise * np.sqrt(step) / (axis[1] - axis[0]) for axis in axes]
    assert min(sigmas) > 0.8, "the cells are too wide for one step's noise"

    def diffuse(field):
        return gaussian_filter(field, sigmas, mode=edges, truncate=12)

    halves = [np.exp(-step / 2 * cost / noise**2) for cost in running]
    weights = [np.exp(-(ending - ending.min()) / noise**2)]
    for node in range(len(running) - 1, 0, -1):
        weights.insert(0, halves[node - 1] * diffuse(halves[node] * weights[0]) + 1e-290)
    reaching, fresh = first / weights[0], [first]
    for node in range(1, len(running)):
        reaching = halves[node] * diffuse(halves[node - 1] * reaching)
        fresh.append(reaching * weights[node])
    return np.array(fresh), ending.min() - noise**2 * (first * np.log(weights[0])).sum()


def kinetic_game(axes, first, noise, running, terminal, steps=60, share=0.3, horizon=1.0, edges="constant"):
    """`running` and `terminal` take the masses at their time."""

    def respond(masses):
        costs = [running(mass) for mass in masses]
        return kinetic_response(axes, first, noise, costs, terminal(masses[-1]), horizon, edges)

    masses, cost = fixed_point(respond, np.array([first] * (steps + 1)), share)
    return Masses(axes, masses, horizon, cost)


def kinetic_games(axes, populations, steps=60, share=0.3, horizon=1.0, edges="constant"):
    """Each population is its first masses, its noise, and two costs that take all populations' masses."""

    def respond(masses):
        found = [
            kinetic_response(
                axes, first, noise, [running(*now) for now in masses], terminal(*masses[-1]), horizon, edges
            )
            for first, noise, running, terminal in populations
        ]
        return np.stack([fresh for fresh, _ in found], 1), [cost for _, cost in found]

    masses, costs = fixed_point(respond, np.array([[each[0] for each in populations]] * (steps + 1)), share)
    return [Masses(axes, masses[:, place], horizon, cost) for place, cost in enumerate(costs)]


def cells(low, high, count):
    """The centres of the cells between two walls, or round a circle."""
    return low + (high - low) * (np.arange(count) + 0.5) / count


def planned_cost(truth, toll):
    """The cost of players who were steered by this running toll too, and do not pay it."""
    paid = [(mass * toll(mass)).sum() for mass in truth.masses]
    truth.cost -= np.trapezoid(paid, dx=truth.horizon / (len(paid) - 1))
    return truth


def game_on_a_line(x, first, noise, choose, terminal, horizon=1.0, discount=0.0, share=1.0):
    """Any game in one dimension, by explicit central differences.

    `choose(slope, mass)` gives the best control's drift and running cost, where the value has this slope.
    """
    cell, variance = x[1] - x[0], noise**2 + 0 * x
    steps = 20 * int(np.ceil(horizon * variance.max() / cell**2 / 8))
    step = horizon / steps

    def respond(masses):
        value, moves = terminal(masses[-1]), []
        for mass in masses[-2::-1]:
            drift, spent = choose(np.gradient(value, cell), mass)
            spreading = np.maximum(variance / cell, np.abs(drift))
            up, down = ((spreading + sign * drift) * step / (2 * cell) for sign in (1, -1))
            up[-1] = down[0] = 0
            moves.insert(0, (up, down))
            change = up * (np.roll(value, -1) - value) + down * (np.roll(value, 1) - value)
            value = value + change + step * (spent - discount * value)
        fresh = [first]
        for up, down in moves:
            mass = fresh[-1]
            fresh.append(mass * (1 - up - down) + np.roll(mass * up, 1) + np.roll(mass * down, -1))
        return np.array(fresh), (first * value).sum()

    masses, cost = fixed_point(respond, np.array([first] * (steps + 1)), share)
    return Masses([x], masses, horizon, cost)


def bridge_game(axes, first, last, noise, running, rounds=150, horizon=1.0):
    """Sinkhorn's iteration finds the terminal cost that brings `first` to `last`."""
    ending = np.zeros(first.shape)
    for _ in range(rounds):
        masses, cost = kinetic_response(axes, first, noise, [running] * 61, ending, horizon)
        ending = ending + noise**2 * np.log((masses[-1] + 1e-100) / (last + 1e-100))
    assert np.abs(masses[-1] - last).sum() < 1e-3
    return Masses(axes, masses, horizon, cost)
