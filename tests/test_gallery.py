"""The scripts of scripts/gallery, at a small size, against closed forms, grids and proved properties.

Those that only import a script are solved in that script's own tests.
"""

import re
import runpy

import gallery_truths as truths
import h5py
import numpy as np
import pytest
from conftest import ROOT, SCRIPTS
from noisy_games import ALONE, Solved, normal, scalar_riccati
from scipy.optimize import linear_sum_assignment
from scipy.special import ndtri

IMPORTED = {name: name for name in ("jko", "flocking", "quadcopters", "trade_crowding", "systemic_risk")}
IMPORTED["obstacle"] = "crowd"


def solved(mfgflow, name, **parameters):
    settings = [word for key, value in parameters.items() for word in ("--set", f"{key}={value}")]
    return Solved(mfgflow, f"gallery/{name}.rhai", flags=(*ALONE, *settings))


def distance(run, truth):
    """The largest W₁ between a marginal of the rollout and the grid's, halfway and at the end."""
    times = (truth.horizon / 2, truth.horizon)
    return max(truth.distance(run.rollout[:, np.abs(run.times - t).argmin()], t) for t in times)


@pytest.mark.quick
def test_the_page_shows_every_script_as_it_is():
    page = (ROOT / "docs/gallery.md").read_text()
    shown = re.findall(r"\(pictures/gallery/(\w+)\.png\)", page)
    assert sorted(shown) == sorted(path.stem for path in (SCRIPTS / "gallery").iterdir())
    renewed = runpy.run_path(ROOT / "tools/pictures.py")["with_current_code"]
    assert renewed(page) == page, "run: python3 tools/pictures.py NAME"
    assert renewed(page.replace("solve(", "solved(")) == page


@pytest.mark.quick
@pytest.mark.parametrize("name", IMPORTED)
def test_an_imported_game_is_the_shipped_one(mfgflow, name):
    here, there = (
        mfgflow("check", SCRIPTS / f"{script}.rhai", "--set", "epochs=3").stdout
        for script in (f"gallery/{name}", IMPORTED[name])
    )
    assert "3 epochs" in here and here.replace("gallery/../", "") == there


def test_the_ring_is_carried_optimally_and_stops_short_as_the_weight_says(mfgflow):
    run = solved(mfgflow, "gaussian_mixture", particles=2048, epochs=12, updates=128)
    starts, ends = run.rollout[:, 0], run.rollout[:, -1]
    # At the optimum, stretching all ends changes the cost by nothing, to first order.
    pull, stretch = ((starts - ends) * ends).sum(1).mean(), 5 * ((ends**2).sum(1).mean() / 0.3 - 2)
    assert stretch == pytest.approx(pull, rel=0.1)
    gaps = ((starts[:500, None] - ends[:500]) ** 2).sum(-1)
    assert gaps.trace() < 1.002 * gaps[linear_sum_assignment(gaps)].sum()
    # An affine map keeps the ring's eight-fold pattern as it is.
    before, after = (np.cos(8 * np.arctan2(*points.T)).mean() for points in (starts, ends))
    assert abs(after) < before / 2


def test_the_nonlocal_game_minimises_its_potential(mfgflow):
    run = solved(mfgflow, "nonlocal", particles=256, epochs=2)
    paths = truths.nonlocal_paths(run.rollout[:, 0], len(run.times) - 1)
    assert np.sqrt(((run.rollout - paths) ** 2).mean()) < 0.01


@pytest.mark.quick
def test_the_price_of_anarchy_is_riccatis(mfgflow):
    # x² + (x − m / 2)² is 2 (x − m)² + 5 m² / 4 on average: the spread and the mean are steered apart.
    spread = scalar_riccati(0, 0.04, a=1, q=2, final=2).cost
    social = spread + scalar_riccati(1, 0, a=2, q=1.25, final=1.25, noise=0).cost
    # A selfish player's slope at the mean is 3 m / 2, and it overlooks the drift that the mean causes.
    selfish = scalar_riccati(1, 0, a=1, a_mean=1, q=1.5, final=1.5, noise=0)
    times = np.linspace(0, 1, 401)
    means = np.array([selfish.moments(t)[0] for t in times])
    pushes = np.array([selfish.feedback(t, m)[1] for t, m in zip(times, means, strict=True)])
    nash = (
        spread + np.trapezoid((pushes**2 + 1.25 * means**2)[:, 0], times) / 2 + 1.25 * means[-1, 0] ** 2 / 2
    )
    folder = mfgflow.run("gallery/price_of_anarchy.rhai", *ALONE).folder
    with h5py.File(folder / "run.h5") as run:
        found = [run[f"stages/{name}/certificate/cost"][()] for name in ("nash", "social")]
    assert nash / social > 1.03
    assert found == pytest.approx([nash, social], rel=0.01)


def test_the_quadratic_logarithmic_game_stays_in_its_gaussian(mfgflow):
    # Under u = −k x, the variance v is σ² / 2k; and the value k x² / 2 needs k² + ρ k = 1 / v.
    run, points = solved(mfgflow, "quadratic_log"), np.array([[-1.0], [0.5]])
    assert run.rollout.std(0) == pytest.approx(3**-0.5, rel=0.04)
    assert run.control(points, 2) == pytest.approx(-1.5 * points, rel=0.02)
    assert run.status == "converged"


# Each has its grid, and the W₁ from it that a short run may leave.
GRIDS = {
    "two_targets": (truths.two_targets, 0.07),
    "kuramoto": (lambda: truths.kuramoto(3), 0.1),
    "periodic": (truths.periodic, 0.015),
    "bottleneck": (truths.bottleneck, 0.04),
    "evacuation": (truths.evacuation, 0.11),
}


@pytest.mark.parametrize("name", GRIDS)
def test_players_go_where_the_grids_do(mfgflow, name):
    solve, apart = GRIDS[name]
    run, truth = solved(mfgflow, name, epochs=1 if name == "periodic" else 2, updates=15), solve()
    assert distance(run, truth) < apart
    assert run.certificate["cost"] == pytest.approx(truth.cost, rel=0.02)


def test_two_crowds_pass_each_other_as_on_the_grid(mfgflow):
    run = solved(mfgflow, "two_crowds", epochs=2, updates=8)
    for name, truth in zip(("eastward", "westward"), truths.two_crowds(), strict=True):
        crowd = run.population(name)
        assert distance(crowd, truth) < 0.015
        assert crowd.certificate["cost"] == pytest.approx(truth.cost, rel=0.01)


def test_a_bridge_parts_into_eight_and_keeps_off_the_discs(mfgflow):
    run = solved(mfgflow, "bridge_gmm", epochs=3, updates=20)
    points = run.rollout @ [1, 1j]
    gaps = np.abs(points[:, -1, None] - 16 * np.exp(0.25j * np.pi * np.arange(8)))
    # A unit Gaussian's median distance from its centre. An affine policy leaves over 6.
    assert np.median(gaps.min(1)) == pytest.approx(np.sqrt(2 * np.log(2)), rel=0.3)
    assert np.bincount(gaps.argmin(1)) / len(gaps) == pytest.approx(1 / 8, abs=0.04)
    inside, free = ((np.abs(points - centre) < 1.2).sum() for centre in (6 + 6j, -6 + 6j))
    assert inside < free / 4


def test_opinions_that_would_part_end_as_one_camp(mfgflow):
    run = solved(mfgflow, "opinion", epochs=3, updates=20)
    ends = run.push(normal([0, 0], np.diag([0.5, 0.25])), 3)
    angles = np.linspace(0, np.pi, 6, endpoint=False)
    views = np.sort(ends @ [np.cos(angles), np.sin(angles)], 0) / np.sqrt(3)
    assert np.abs(views - ndtri((np.arange(len(ends)) + 0.5) / len(ends))[:, None]).mean(0).max() < 0.04
    # Without the drift, stretching the two coordinates would take this effort, to within the slight noise.
    assert run.certificate["cost"] < 0.5 * ((np.sqrt(3) - np.sqrt([0.5, 0.25])) ** 2).sum() / (2 * 3)


def test_two_camps_that_no_coordinate_shows_are_reported(mfgflow):
    d = 40
    run = solved(mfgflow, "opinion", dimension=d, epochs=2, updates=25, particles=1024)
    covariance = np.cov(run.push(normal(np.zeros(d), np.diag([4] + [0.25] * (d - 1))), 3).T) / 3
    assert np.sqrt(np.diag(covariance)) == pytest.approx(1, abs=0.08)
    assert np.sqrt(np.linalg.eigvalsh(covariance)[-1]) > 1.2
    assert "missed_target" in run.warnings


def test_a_bridge_narrows_at_the_neck_as_sinkhorns_does(mfgflow):
    run = solved(mfgflow, "bridge_v_neck", epochs=3, updates=25)
    truth = truths.v_neck()
    assert distance(run, truth) < 0.06
    # Without the neck, the spread across it would be 0.78.
    across = np.sqrt(truth.masses[30].sum(0) @ truth.axes[1] ** 2)
    assert across < 0.72
    assert run.rollout[:, np.abs(run.times - 1).argmin(), 1].std() == pytest.approx(across, abs=0.03)


def test_a_bridge_winds_between_two_walls_as_sinkhorns_does(mfgflow):
    run, truth = solved(mfgflow, "bridge_s_tunnel", epochs=8), truths.s_tunnel()
    # At the walls, a straight bridge is over 1 from this one.
    for t in (0.75, 2.25, 3):
        assert truth.distance(run.rollout[:, np.abs(run.times - t).argmin()], t) < 0.06
