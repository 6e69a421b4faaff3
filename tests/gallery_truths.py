"""Equilibria of the gallery's games that mfgflow did not compute."""

import numpy as np
from noisy_truths import (
    Masses,
    bridge_game,
    cells,
    kinetic_game,
    kinetic_games,
    normal_mass,
)
from scipy.optimize import minimize
from scipy.signal import fftconvolve


def chain_game(axes, first, noise, field, choose, ending, horizon, steps, discount=0.0, wrap=False, rounds=8):
    """Any effort on a box or a torus, as a Markov chain between neighbouring cells.

    `field(mass)` is what a player reads of the population; it is held at 21 times. `choose(slopes, field)`
    gives the best drift along each axis, and its running cost. The rounds are those of fictitious play.
    """
    step, widths = horizon / steps, [axis[1] - axis[0] for axis in axes]

    def neighbours(count, shift):
        places = np.arange(count) + shift
        return places % count if wrap else places.clip(0, count - 1)

    sides = [(neighbours(len(axis), 1), neighbours(len(axis), -1)) for axis in axes]

    def respond(masses):
        fields, value, moves = [field(mass) for mass in masses], ending, []
        for index in reversed(range(steps)):
            node, part = divmod(20 * (index + 0.5) / steps, 1)
            gains = [[value.take(side, k) - value for side in pair] for k, pair in enumerate(sides)]
            slopes = np.array([(up - down) / (2 * h) for (up, down), h in zip(gains, widths, strict=True)])
            drifts, spent = choose(slopes, (1 - part) * fields[int(node)] + part * fields[int(node) + 1])
            value, chances = value + step * (spent - discount * value), []
            for k, h in enumerate(widths):
                spreading = np.maximum(noise**2 / h, np.abs(drifts[k]))
                up, down = ((spreading + sign * drifts[k]) * (step / (2 * h)) for sign in (1, -1))
                if not wrap:
                    up.swapaxes(0, k)[-1] = down.swapaxes(0, k)[0] = 0
                value += up * gains[k][0] + down * gains[k][1]
                chances.append((up.astype(np.float32), down.astype(np.float32)))
            moves.append(chances)
        mass, fresh = first, [first]
        for index, chances in enumerate(reversed(moves), 1):
            flows = [(k, mass * up, mass * down) for k, (up, down) in enumerate(chances)]
            mass = mass + sum(np.roll(up, 1, k) + np.roll(down, -1, k) - up - down for k, up, down in flows)
            if index % (steps // 20) == 0:
                fresh.append(mass)
        assert mass.min() >= 0, "the steps are too long for the cells"
        return np.array(fresh), (first * value).sum()

    masses = np.array([first] * 21)
    for done in range(rounds):
        fresh, cost = respond(masses)
        masses = masses + (fresh - masses) * 3 / (done + 3)
    return Masses(axes, masses, horizon, cost)


def mesh(axes):
    return np.meshgrid(*axes, indexing="ij")


def cauchy_mean(axes, mass):
    """The mean over the masses of 1 / (1 + |x − y|²)."""
    gaps = mesh([np.concatenate([axis[0] - axis[:0:-1], axis - axis[0]]) for axis in axes])
    return fftconvolve(mass, 1 / (1 + sum(gap**2 for gap in gaps)), "same")


def nonlocal_paths(starts, steps):
    """The kernel is symmetric, so these players' equilibrium minimises a potential."""
    widths, goal = np.array([0.3, 0.6]), np.array([0, 0.9])
    trapezoid = np.r_[0.5, np.ones(steps - 1), 0.5] / steps

    def paths_of(moves):
        return starts + np.concatenate([0 * starts[None], moves.reshape(steps, -1, 2).cumsum(0)])

    def potential(moves):
        paths = paths_of(moves)
        scaled = paths / widths
        squares = (scaled**2).sum(-1) / 2
        near = 2 * np.exp(scaled @ scaled.swapaxes(1, 2) - squares[..., None] - squares[:, None])
        near *= trapezoid[:, None, None] / len(starts)
        forces = (near @ scaled - near.sum(-1, keepdims=True) * scaled) / widths
        forces[-1] += 4 * (paths[-1] - goal)
        value = steps * moves @ moves / 2 + near.sum() / 2 + 2 * ((paths[-1] - goal) ** 2).sum()
        return value, steps * moves + forces[:0:-1].cumsum(0)[::-1].ravel()

    best = minimize(potential, np.zeros(steps * starts.size), jac=True, method="L-BFGS-B", tol=1e-7)
    return paths_of(best.x).swapaxes(0, 1)


def two_targets():
    x = np.linspace(-4, 4, 400)
    costs = (lambda mass: 0.5 * (x - mass @ x) ** 2, lambda _: 2 * (np.abs(x) - 1) ** 2)
    return kinetic_game([x], normal_mass([x], [0.1], 0.1), 0.7, *costs)


def kuramoto(kappa):
    x = cells(-np.pi, np.pi, 64)
    first = sum(np.exp(-((x + 2 * np.pi * turns) ** 2) / 4) for turns in (-1, 0, 1))
    return chain_game(
        [x],
        first / first.sum(),
        1.0,
        lambda mass: kappa * (1 - np.cos(x[:, None] - x)) @ mass,
        lambda slopes, discord: (-slopes, slopes[0] ** 2 / 2 + discord),
        ending=0 * x,
        horizon=6,
        steps=800,
        discount=0.5,
        wrap=True,
        rounds=12,
    )


def periodic():
    """Doubling every cost makes the effort |u|² / 2, and leaves the equilibrium as it is."""
    axes = [cells(0, 1, 40)] * 2
    a, b = (2 * np.pi * x for x in mesh(axes))
    waves = np.sin(b) + np.sin(a) + np.cos(2 * a)
    costs = (lambda mass: 2 * ((mass.size * mass) ** 2 - waves), lambda _: 0 * waves)
    truth = kinetic_game(axes, np.full(a.shape, 1 / a.size), 1.0, *costs, 60, 0.4, 0.5, "wrap")
    truth.cost /= 2
    return truth


def bottleneck():
    axes = [cells(-3.5, 3.5, 120), cells(-1.8, 1.8, 48)]
    x, y = mesh(axes)
    obstacle = 5 * np.maximum(y**2 - 5 * x**2 - 0.1, 0)

    def choose(slopes, running):
        steepness = np.sqrt((slopes**2).sum(0)) + 1e-12
        speed = np.minimum(steepness / 0.1, 5)
        return -slopes * (speed / steepness), 0.1 * speed**2 / 2 + running

    def field(mass):
        return obstacle + cauchy_mean(axes, mass)

    first = normal_mass(axes, [-2, 0], 0.1)
    return chain_game(axes, first, 0.2**0.5, field, choose, np.hypot(x - 2, y), 1, 240, rounds=6)


def evacuation():
    axes = [cells(0, 2, 40)] * 2
    x, y = mesh(axes)
    waiting = 3 * (1 - np.exp(-(x**2 + y**2) / 0.5) - np.exp(-((x - 2) ** 2 + y**2) / 0.5))
    first = 1.0 * ((np.abs(x - 1) < 0.5) & (np.abs(y - 1.4) < 0.4))
    return chain_game(
        axes,
        first / first.sum(),
        0.4,
        lambda mass: (1 + mass / 0.05**2) ** 0.75,
        lambda slopes, drag: (-slopes / drag, (slopes**2).sum(0) / (2 * drag) + waiting),
        ending=0 * x,
        horizon=2,
        steps=400,
        rounds=12,
    )


def two_crowds():
    axes = [cells(-1.5, 1.5, 60), cells(-0.6, 0.6, 24)]
    x = mesh(axes)[0]

    def crowd(own, sign):
        return (
            normal_mass(axes, [-sign, 0.1 * sign], 0.015),
            0.4,
            lambda *masses: 0.1 * (2 * masses[own] + 6 * masses[1 - own]) / 0.05**2,
            lambda *_: 2 * (x - sign) ** 2,
        )

    return kinetic_games(axes, [crowd(0, 1), crowd(1, -1)], 40, 0.15, edges="reflect")


def crossing(axes, start, variance, running, horizon):
    """A bridge from `start` to its opposite, under unit noise."""
    first, last = (normal_mass(axes, sign * np.array(start), variance) for sign in (1, -1))
    return bridge_game(axes, first, last, 1.0, running, rounds=8, horizon=horizon)


def v_neck():
    axes = [cells(-9.6, 9.6, 96), cells(-4, 4, 40)]
    x, y = mesh(axes)
    return crossing(axes, [-7, 0], 0.2, 5 * np.logaddexp(0, y**2 - 5 * x**2 - 0.36), 2)


def s_tunnel():
    """A constant drift changes no bridge."""
    axes = [cells(-15, 15, 150), cells(-7, 7, 70)]
    x, y = mesh(axes)
    walls = (np.logaddexp(0, 9 - 2 * (x - 5 * side) ** 2 - (y - 6 * side) ** 2 / 10) for side in (1, -1))
    return crossing(axes, [-11, -1], 0.5, 10 * sum(walls), 3)
