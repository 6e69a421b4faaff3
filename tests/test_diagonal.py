"""Policies whose affine part keeps only its diagonal, as they do by default in very high dimension."""

import numpy as np
import pytest
from noisy_games import ALONE, Solved, assert_right, linear_quadratic, normal, random_riccati, rhai

DIAGONAL = 'slopes: "diagonal"'


def separate_riccati(d):
    """Each coordinate is steered by itself, and feels the means of all."""
    draw = np.random.default_rng(d)
    parts = {name: np.diag(draw.uniform(0.3, 2, d)) for name in ("covariance", "b", "r", "q", "final")}
    return random_riccati(d, d, 5, a=np.diag(draw.normal(size=d) / 2), **parts)


def test_separate_coordinates_need_fewer_paths_than_a_full_matrix(mfgflow):
    case = linear_quadratic(separate_riccati(24))
    assert_right(Solved(mfgflow, case.game, f"{DIAGONAL}, batch: 80", ALONE), case.errors)
    refused = mfgflow.run(f"solve(game(#{{ {case.game} }}), #{{ batch: 80 }});", status=2)
    assert "`batch` is 80" in refused.stderr


def test_the_network_learns_how_coordinates_act_on_each_other(mfgflow):
    """One coordinate has no noise, and the others' noise must not make it look stiff."""
    case = linear_quadratic(random_riccati(4, 2, 0))
    assert_right(Solved(mfgflow, case.game, f"{DIAGONAL}, epochs: 3", ALONE), case.errors)
    idle = Solved(mfgflow, case.game, f"{DIAGONAL}, epochs: 1, updates: 9, flow: #{{ rate: 1e-9 }}", ALONE)
    assert case.errors(idle)["control"] > 5
    assert "exploitability" in idle.warnings
    assert 'slopes: "full"' in mfgflow("inspect", idle.folder).stdout


def test_a_bridge_reaches_a_target_with_one_wide_direction(mfgflow):
    d = 10
    target = rhai(np.eye(d) + 3 / d)
    game = f"""initial: gaussian(zeros({d}), 0.5), noise: 0.7,
        terminal: 2000 * kl(gaussian(ones({d}), {target}))"""
    run = Solved(mfgflow, game, f"{DIAGONAL}, epochs: 3, updates: 20, flow: #{{ hidden: [32, 32] }}", ALONE)
    spreads = np.sqrt(np.linalg.eigvalsh(np.cov(run.push(normal(np.zeros(d), 0.5), 1).T)))
    assert spreads == pytest.approx([*[1] * (d - 1), 2], rel=0.05)
    assert "missed_target" not in run.warnings
