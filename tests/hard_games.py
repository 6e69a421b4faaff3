"""Games on which a local solver goes wrong. Each comes with a check that uses nothing of mfgflow's.

A check takes the learned field's paths, [players, nodes, dimension], and the reported cost. It returns each
error as a share of what is allowed, so all must be below 1: 1% of a cost, and 5% of a standard deviation.
"""

from collections import namedtuple

import numpy as np
from quantiles import equilibrium
from scipy.integrate import solve_bvp
from scipy.stats import norm

Case = namedtuple("Case", "script errors")
# A narrow crowd parts round a wall that ends at ±0.8.
WALL = """
solve(game(#{
    initial: gaussian([-2.0, 0.0], 0.0001),
    running: potential(|x| 1e6 * exp(-(x[0] ** 2) / 0.02) * sigmoid(40 * (0.8 - abs(x[1])))),
    terminal: potential(|x| 10 * norm2(x - [2.0, 0.0])),
}), #{ particles: 512, steps: 80, epochs: 1 });
"""


def moment_errors(ends, mean, spread):
    return {
        "mean": np.abs(ends.mean(0) - mean).max() / (0.05 * spread),
        "spread": np.abs(ends.std(0) - spread).max() / (0.05 * spread),
    }


def soft_kl(d, start, spread, goal, variance, weights):
    """Between Gaussians the map is affine, and its two numbers each solve one equation."""
    weight = sum(weights)
    mean = (start + weight * goal / variance) / (1 + weight / variance)
    end = max(np.roots([1 + weight / variance, -spread, -weight]))
    divergence = ((end**2 + (mean - goal) ** 2) / variance - 1 - np.log(end**2 / variance)) / 2
    cost = d * (((mean - start) ** 2 + (end - spread) ** 2) / 2 + weight * divergence)
    terminal = " + ".join(f"{each} * kl(gaussian({goal} * ones({d}), {variance}))" for each in weights)
    return Case(
        f"solve(game(#{{ initial: gaussian({start} * ones({d}), {spread**2}), terminal: {terminal} }}));",
        lambda paths, found: moment_errors(paths[:, -1], mean, end) | {"cost": abs(found / cost - 1) / 0.01},
    )


def entropy(d, start, spread, weight, pull, as_kl=False):
    """Under weight · ln p + pull · |x|² / 2 a Gaussian stays one, and its mean and spread solve an ODE."""
    times = np.linspace(0, 1, 201)
    mean, end, speed, growth = solve_bvp(
        lambda _, y: np.array([y[2], y[3], pull * y[0], pull * y[1] - weight / y[1]]),
        lambda a, b: np.array([a[0] - start, a[1] - spread, b[2], b[3]]),
        times,
        np.outer([start, spread, 0, 0], np.ones_like(times)),
        tol=1e-6,
    ).sol(times)
    kinetic = d * np.trapezoid(speed**2 + growth**2, times) / 2
    running = pull * (mean**2 + end**2) / 2 - weight * np.log(2 * np.pi * np.e * end**2) / 2
    cost = kinetic + d * np.trapezoid(running, times)
    coupling = f"{weight} * density(|x, p| ln(p)) + potential(|x| {pull} * norm2(x) / 2)"
    if as_kl:
        coupling = f"{weight} * kl(gaussian(zeros({d}), {weight / pull}))"
        cost += d * weight * np.log(2 * np.pi * weight / pull) / 2
    return Case(
        f"solve(game(#{{ initial: gaussian({start} * ones({d}), {spread**2}), running: {coupling} }}));",
        lambda paths, found: (
            moment_errors(paths[:, -1], mean[-1], end[-1])
            | {"cost": abs(found - cost) / (0.01 * max(abs(cost), kinetic))}
        ),
    )


def groups(centres, spread, weight):
    """Groups that never meet each play the same game of congestion, at their share of the density."""

    def errors(paths, _):
        share = weight / len(centres)
        _, ends, masses, kinetic = equilibrium(
            norm(0, spread).ppf, lambda _, p: share * p / 2, cells=80, steps=16
        )
        home = np.array(centres)[np.abs(paths[:, 0] - centres).argmin(1)]
        effort = (np.diff(paths[:, :, 0]) ** 2).sum(1).mean() * (paths.shape[1] - 1) / 2
        moments = moment_errors(paths[:, -1] - home[:, None], 0, np.sqrt(masses @ ends**2))
        return moments | {"effort": abs(effort / kinetic - 1) / 0.05}

    parts = ", ".join(f"gaussian([{centre}], {spread**2})" for centre in centres)
    return Case(
        f"solve(game(#{{ initial: mixture([{parts}]), running: density(|x, p| {weight} * p) }}));", errors
    )


def exits(d, initial, formula, reach, crowding=0, width=1):
    """A terminal cost of the first coordinate, given as text that is both Rhai and Python. A search over
    a fine grid finds each player's best end against the population's."""

    def errors(paths, found):
        starts, ends, grid = paths[:, 0, 0], paths[:, -1, 0], np.linspace(-reach, reach, 4001)
        names = {"min": np.minimum, "max": np.maximum, "abs": np.abs, "cos": np.cos, "exp": np.exp}

        def terminal(at):
            others = np.exp(-((at[:, None] - ends) ** 2) / (2 * width**2)).mean(1)
            return eval(formula, names | {"x": [at]}) + crowding * others

        best = ((starts[:, None] - grid) ** 2 / 2 + terminal(grid)).min(1)
        paid = (ends - starts) ** 2 / 2 + terminal(ends)
        allowed = 0.01 * max(abs(best.mean()), np.mean((ends - starts) ** 2 / 2))
        return {"regret": (paid - best).mean() / allowed, "cost": abs(found - best.mean()) / allowed}

    terminal = f"potential(|x| {formula})"
    if crowding:
        terminal += f" + {crowding} * kernel(|x, y| exp(-((x[0] - y[0]) ** 2) / {2 * width**2}))"
    return Case(f"let d = {d};\nsolve(game(#{{ initial: {initial}, terminal: {terminal} }}));", errors)


def fence(distance, length, thickness, height):
    """A wall of which a coarse time grid can see nothing. Two straight legs round its end bound the cost."""

    def errors(paths, found):
        times = np.linspace(0, 1, 20001)
        x, y = (
            np.array(
                [np.interp(times, np.linspace(0, 1, paths.shape[1]), path) for path in paths[:128, :, axis]]
            )
            for axis in (0, 1)
        )
        wall = height * np.exp(-(x**2) / (2 * thickness**2)) * (1 + np.tanh(20 * (length - np.abs(y)))) / 2
        detour = 2 * (distance**2 + (length + 0.4) ** 2)
        return {"wall": wall.mean() / (0.02 * detour), "cost": found / detour}

    return Case(
        f"""solve(game(#{{
            initial: gaussian([{-distance}, 0.01], 0.0009),
            running: potential(|x| {height} * exp(-(x[0] ** 2) / {2 * thickness**2})
                * sigmoid(40 * ({length} - abs(x[1])))),
            terminal: potential(|x| 8 * norm2(x - [{distance}, 0.0])),
        }}));""",
        errors,
    )


def horizon(d, start, spread, rate, pull, goal):
    """x″ = rate² x, with boundary layers of width 1 / rate at both ends."""

    def errors(paths, found):
        x, fall = paths[:, 0], np.exp(-rate)
        # x(t) = a exp(−rate t) + b exp(−rate (1 − t)), with x′(1) = −pull (x(1) − goal).
        b = (pull * goal - x * fall * (pull - rate)) / (rate + pull - fall**2 * (pull - rate))
        a = x - b * fall
        ends = a * fall + b
        cost = (rate * (1 - fall**2) * (a**2 + b**2) / 2 + pull * (ends - goal) ** 2 / 2).sum(1).mean()
        return {
            "ends": np.abs(paths[:, -1] - ends).mean() / (0.01 * abs(goal)),
            "cost": abs(found / cost - 1) / 0.01,
        }

    return Case(
        f"""solve(game(#{{
            initial: gaussian({start} * ones({d}), {spread**2}),
            running: potential(|x| {rate**2} * norm2(x) / 2),
            terminal: potential(|x| {pull} * norm2(x - {goal} * ones({d})) / 2),
        }}));""",
        errors,
    )
