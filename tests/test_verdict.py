"""On games that mislead a local solver, the answer is right, or the run says that it is not."""

import json

import h5py
import numpy as np
import pytest
from hard_games import WALL, entropy, exits, fence, groups, horizon, soft_kl
from quantiles import equilibrium
from scipy.stats import norm, rayleigh


def verdict(done):
    """The kinds of a run's warnings, which must agree with its status and be shown."""
    with h5py.File(done.folder / "run.h5") as run:
        warnings, status = json.loads(run.attrs["warnings"]), run.attrs["status"]
    assert not (warnings and status == "converged")
    assert all(warning["kind"] in done.stdout for warning in warnings)
    return {warning["kind"] for warning in warnings}


def stored(done, name):
    with h5py.File(done.folder / "run.h5") as run:
        return np.asarray(run[name], dtype=float)


TWO_EXITS = exits(
    3, "gaussian(zeros(d), 0.04)", "-3 * exp(-4 * (x[0] - 0.2) ** 2) - 9 * exp(-4 * (x[0] + 2.5) ** 2)", 5
)
HARD = {
    "a far target": soft_kl(3, 6.0, 0.7, -1.0, 2.0, [0.6]),
    "a narrow target": soft_kl(25, 1.0, 1.5, 0.0, 0.3, [8.0]),
    "two kls": soft_kl(2, -30.0, 2.0, 10.0, 4.0, [0.1, 2.0]),
    "a running kl": entropy(3, 2.0, 1.0, 2.0, 1.0, as_kl=True),
    "entropy on a line": entropy(1, 0.5, 0.4, 0.5, 2.0),
    "entropy in 40 dimensions": entropy(40, 0.5, 0.4, 0.5, 2.0),
    "separate groups": groups([-8.0, 0.0, 8.0], 0.4, 2.0),
    "a crowded exit": exits(
        1, "gaussian([0.3], 0.02)", "8 * min((x[0] + 2) ** 2, (x[0] - 1) ** 2)", 5, 8, 0.8
    ),
    "a cheaper exit": TWO_EXITS,
    "a ridge": exits(1, "samples([[2.0], [2.0]])", "4 * cos(x[0] - 2)", 7),
    "a ridge between steep sides": exits(1, "samples([[10.0], [10.0]])", "((x[0] - 10) ** 2 - 9) ** 2", 16),
    "a sharp ridge": exits(2, "samples([[0.0, 0.0], [0.0, 0.0]])", "x[0] ** 2 - 3 * abs(x[0])", 4),
    "a kink": exits(1, "gaussian([1.0], 4.0)", "2.5 * abs(x[0] - 0.5)", 12),
    "two steep walls": exits(
        1, "uniform([-3.0], [5.0])", "30 * max(x[0] - 2, 0) + 30 * max(-1 - x[0], 0)", 6
    ),
    "a fence": fence(1.5, 0.6, 0.03, 2e4),
    "a thin fence": fence(2.6, 1.3, 0.02, 6e4),
    "a long horizon": horizon(1, 2.0, 0.5, 30.0, 60.0, 1.0),
}
QUICK = {"a far target", "a running kl", "a cheaper exit", "a ridge"}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.quick] * (name in QUICK)) for name in HARD]
)
def test_a_hard_game_is_right_at_default_options(mfgflow, name):
    done = mfgflow.run(HARD[name].script)
    errors = HARD[name].errors(stored(done, "rollout"), stored(done, "certificate/cost"))
    assert max(errors.values()) < 1, errors
    assert verdict(done) == set()
    assert np.diff(stored(done, "time"), 2) == pytest.approx(0, abs=1e-6)


def with_options(script, options):
    return script.replace("}));", f"}}), #{{ {options} }});")


@pytest.mark.quick
def test_a_local_equilibrium_is_named_and_its_regret_measured(mfgflow):
    done = mfgflow.run(with_options(TWO_EXITS.script, "explore: false"))
    assert "far_deviation" in verdict(done)
    paths = stored(done, "rollout")
    best = (
        (paths[:, :1, 0] - (grid := np.linspace(-3, -2, 1001))) ** 2 / 2 - 9 * np.exp(-4 * (grid + 2.5) ** 2)
    ).min(1)
    regret = stored(done, "certificate/cost") - best.mean()
    assert stored(done, "certificate/exploitability") == pytest.approx(regret, rel=0.02)


@pytest.mark.quick
def test_one_player_whom_the_field_loses_counts_in_the_exploitability(mfgflow):
    """Two in 16,384 start in a toll, which they could leave for 2,000 each. The field is not trained to."""
    done = mfgflow.run("""
        let initial = mixture([gaussian([0.0], 1.0), gaussian([30.0], 0.0001)], [8191, 1]);
        solve(game(#{ initial: initial, running: potential(|x| 50 * max(x[0] - 10, 0) ** 2) }),
            #{ particles: 16384, steps: 20, epochs: 1, smoothing: 0, flow: #{ updates: 1, hidden: [4] } });
    """)
    assert "a few players astray" in done.stdout
    regret = stored(done, "certificate/cost") - 2000 / 8192
    assert stored(done, "certificate/exploitability") == pytest.approx(regret, rel=0.05)


def test_the_field_leads_players_out_of_the_gap_before_a_wall(mfgflow):
    """No particle runs between the two streams, but players who start on the dividing line do."""
    done = mfgflow.run(WALL)
    between = stored(done, "rollout")[:40, 16]
    between[:, 1] *= np.linspace(-0.9, 0.9, 40)
    assert np.abs(mfgflow.apply(done.folder, between, "--from", 0.2, "--time", 0.5)[:, 1]).min() > 0.9


@pytest.mark.parametrize("name", ["a fence", "a long horizon"])
def test_a_fixed_grid_that_is_too_coarse_is_kept_and_named(mfgflow, name):
    done = mfgflow.run(with_options(HARD[name].script, "steps: 9, particles: 256, epochs: 2"))
    assert "time_grid" in verdict(done)
    assert len(stored(done, "time")) == 10


def line(terminal, options="", spread=1.0, running=0):
    parts = f"initial: gaussian([1.0], {spread**2}), running: {running}, terminal: {terminal}"
    return f"solve(game(#{{ {parts} }}), #{{ {options} }});"


@pytest.mark.quick
def test_a_kernel_without_slope_still_shows_what_a_player_could_save(mfgflow):
    done = mfgflow.run(line("2 * kernel(|x, y| select(y[0] < x[0], 1, 0))", "particles: 1024"))
    assert {"no_slope", "far_deviation"} <= verdict(done)
    starts, steps = norm.ppf((np.arange(500) + 0.5) / 500)[:, None], np.linspace(0, 2, 401)
    savings = 2 * (norm.cdf(starts) - norm.cdf(starts - steps)) - steps**2 / 2
    assert stored(done, "certificate/exploitability") == pytest.approx(savings.max(1).mean(), rel=0.1)


@pytest.mark.quick
@pytest.mark.parametrize(
    "terminal", ["potential(|x| -(x[0] ** 6))", "moments(|y| y, |x, m| norm2(x - 1.5 * m))"]
)
def test_a_game_without_an_equilibrium_fails_early(mfgflow, terminal):
    done = mfgflow.run(line(terminal, spread=0.3), status=1)
    assert "unbounded" in done.stderr or "no equilibrium" in done.stderr
    assert "epoch 8" not in done.stderr


@pytest.mark.quick
def test_the_time_grid_is_not_refined_for_players_who_run_away(mfgflow):
    parts = "initial: gaussian(-0.7 * ones(5), 0.9), running: potential(|x| -1.5 * exp(sum(x)))"
    done = mfgflow.run(f"solve(game(#{{ {parts} }}));", status=1)
    assert "unbounded" in done.stderr
    assert "refined" not in done.stderr


@pytest.mark.quick
def test_the_last_hundredth_of_the_players_change_their_basin_too(mfgflow):
    slopes, wells, fees = np.array([[6.84, 6.23, 5.82], [-1.05, 0.33, 1.45], [-0.61, -0.04, -1.17]])
    each = (f"{k} * (x[0] - {c}) ** 2 + {fee}" for k, c, fee in zip(slopes, wells, fees, strict=True))
    parts = f"initial: gaussian([0.0], 0.01), terminal: potential(|x| min([{', '.join(each)}]))"
    paths = stored(mfgflow.run(f"solve(game(#{{ {parts} }}));"), "particles")
    first, last = ((paths[:, node] - wells) ** 2 for node in (0, -1))
    best, taken = (slopes / (1 + 2 * slopes) * first + fees).argmin(1), (slopes * last + fees).argmin(1)
    assert np.mean(best != taken) < 0.004


SMALL = "particles: 256, epochs: 1, flow: #{ updates: 50 }"
DOUBTFUL = [
    ("unbounded", line("potential(|x| x[0] ** 2 - 0.002 * x[0] ** 4)", SMALL, spread=0.1)),
    ("argument_names", line("potential(|x, v| v * x[0] ** 2)", SMALL)),
    ("argument_names", line("density(|p, x| p[0])", SMALL)),
    ("argument_names", line("kernel(|x, y, w| w * norm2(x - y))", SMALL)),
    ("few_particles", line("potential(|x| 3 * x[0] ** 2)", "particles: 8, epochs: 1")),
    ("density_estimate", line('density(|x, p| p, #{ bandwidth: "scott" })', SMALL)),
    ("approximate_target", line(0, SMALL + ", steps: 4", running="0.1 * kl(uniform([-2.0], [2.0]))")),
    ("residual", line("potential(|x| x[0] ** 4)", SMALL + ", updates: 2")),
]


@pytest.mark.quick
@pytest.mark.parametrize(("kind", "script"), DOUBTFUL)
def test_a_doubt_is_stored_and_shown(mfgflow, kind, script):
    done = mfgflow.run(script)
    assert kind in verdict(done)
    assert kind in mfgflow("inspect", done.folder).stdout


def test_the_report_and_a_sweeps_table_show_warnings(mfgflow):
    mfgflow("sweep", mfgflow.script(DOUBTFUL[1][1]), "--out", "sweep", "--seeds", 1)
    assert "argument_names" in mfgflow("gather", "sweep", "--csv", "-").stdout
    (folder,) = (path.parent for path in mfgflow.folder.glob("sweep/*/run.h5"))
    mfgflow("plot", folder)
    assert any("argument_names" in page.read_text() for page in folder.glob("plots/*.html"))


@pytest.mark.parametrize(("d", "most"), [(2, 0.02), (6, 0.02), (30, 0.03)])
def test_a_density_that_is_not_gaussian(mfgflow, d, most):
    """The first coordinate splits between two wells."""
    done = mfgflow.run(f"""
        solve(game(#{{
            initial: gaussian(zeros({d}), 0.25),
            running: 0.5 * density(|x, p| ln(p)),
            terminal: potential(|x| (x[0] ** 2 - 1) ** 2 / 2),
        }}), #{{ particles: 1024, epochs: 2, steps: 10 }});
    """)
    starts, ends, _, _ = equilibrium(
        norm(0, 0.5).ppf, lambda _, p: p.log() / 2, lambda x, _: (x**2 - 1) ** 2 / 2, cells=100, steps=10
    )
    paths = stored(done, "rollout")[:, :, 0]
    assert np.sqrt(np.mean((paths[:, -1] - np.interp(paths[:, 0], starts, ends)) ** 2)) < most


def test_a_density_that_is_skewed_in_every_coordinate(mfgflow):
    done = mfgflow.run("""
        solve(game(#{
            initial: gaussian(0.3 * ones(12), 0.36),
            running: 0.4 * density(|x, p| ln(p)) + potential(|x| sum(exp(x) - x)),
            terminal: potential(|x| sum(exp(x) - 2 * x)),
        }), #{ epochs: 3, steps: 10 });
    """)
    starts, ends, _, _ = equilibrium(
        norm(0.3, 0.6).ppf, lambda x, p: 0.4 * p.log() + x.exp() - x, lambda x, _: x.exp() - 2 * x, 80, 10
    )
    paths = stored(done, "rollout")
    assert np.std(paths[:, -1] - np.interp(paths[:, 0], starts, ends)) < 0.05 * paths[:, -1].std()


def test_entropy_in_separate_groups_of_five_dimensions(mfgflow):
    """Each group plays the game of one Gaussian, since its share only adds a constant to ln p."""
    groups = {-6.0: 0.3, 5.0: 0.6}
    parts = ", ".join(f"gaussian({centre} * ones(5), {spread**2})" for centre, spread in groups.items())
    script = f"solve(game(#{{ initial: mixture([{parts}]), running: 0.3 * density(|x, p| ln(p)) }}));"
    paths = stored(mfgflow.run(with_options(script, "particles: 1024, epochs: 2, steps: 10")), "rollout")
    for centre, spread in groups.items():
        own = paths[np.sign(paths[:, 0, 0]) == np.sign(centre)]
        errors = entropy(5, centre, spread, 0.3, 0.0).errors(own, 0)
        assert errors["spread"] < 1, errors


def test_congestion_among_groups_in_the_plane(mfgflow):
    """Each group spreads in rings, to a flat top with a sharp edge."""
    groups = {(5.0, 5.0): 0.2, (-5.0, 5.0): 0.3, (0.0, -6.0): 0.4}
    parts = ", ".join(f"gaussian({list(centre)}, {spread**2})" for centre, spread in groups.items())
    script = f"solve(game(#{{ initial: mixture([{parts}]), running: 3 * density(|x, p| p) }}));"
    paths = stored(mfgflow.run(with_options(script, "epochs: 3, steps: 10")), "rollout")
    for centre, spread in groups.items():
        radii = np.linalg.norm(paths - centre, axis=2)
        radii = radii[radii[:, 0] < 4]
        starts, ends, _, _ = equilibrium(rayleigh(0, spread).ppf, lambda r, p: p / (4 * np.pi * r), steps=10)
        errors = radii[:, -1] - np.interp(radii[:, 0], starts, ends)
        assert np.sqrt(np.mean(errors**2) / np.mean(radii[:, -1] ** 2)) < 0.04


def test_a_soft_target_with_a_heavy_shoulder_raises_no_false_alarm(mfgflow):
    """No player may seem to gain by straying beyond the particles along the one axis that is not Gaussian."""
    rest = ", 1.0" * 4
    narrow, wide = (
        f"gaussian([{mean}{rest}], [{variance}{rest}])" for mean, variance in ((1.0, 0.5), (2.5, 1.8))
    )
    done = mfgflow.run(f"""
        let target = mixture([{narrow}, {wide}], [0.7, 0.3]);
        solve(game(#{{ initial: gaussian([-3.0{rest}], [1.2{rest}]), terminal: 3 * kl(target) }}));
    """)

    def divergence(x, p):
        bumps = 0.7 * (-((x - 1) ** 2)).exp() / 0.5**0.5 + 0.3 * (-((x - 2.5) ** 2) / 3.6).exp() / 1.8**0.5
        return 3 * (p / bumps).log()

    starts, ends, _, _ = equilibrium(norm(-3, 1.2**0.5).ppf, lambda x, _: 0 * x, divergence, steps=1)
    paths = stored(done, "rollout")[:, :, 0]
    assert (
        np.sqrt(np.mean((paths[:, -1] - np.interp(paths[:, 0], starts, ends)) ** 2))
        < 0.05 * paths[:, -1].std()
    )
    # The other coordinates start as the target has them, and move only if the axis leans.
    assert np.diff(stored(done, "rollout")[:, [0, -1], 1:], axis=1).std() < 0.01
    assert verdict(done) == set()


def test_players_near_every_border_find_their_cheapest_well(mfgflow):
    wells, slopes, fees = np.zeros((4, 20)), np.array([4, 3, 5, 4]), np.array([0, -1.5, -0.8, -1])
    wells[:, :3] = [[1.5, 0, 0], [-2, 0, 0], [0, 2, 1], [0, -1, -2]]
    each = (f"{k} * norm2(x - {c.tolist()}) + {fee}" for k, c, fee in zip(slopes, wells, fees, strict=True))
    terminal = f"potential(|x| min([{', '.join(each)}]))"
    script = f"solve(game(#{{ initial: gaussian(0.2 * ones(20), 0.25), terminal: {terminal} }}));"
    paths = stored(mfgflow.run(with_options(script, "epochs: 2")), "particles")
    first, last = (((paths[:, node, None] - wells) ** 2).sum(2) for node in (0, -1))
    best, taken = (slopes / (1 + 2 * slopes) * first + fees).argmin(1), (slopes * last + fees).argmin(1)
    assert np.mean(best != taken) < 0.01


@pytest.mark.parametrize("script", ["nonpotential", "linear_quadratic", "congestion", "jko", "crowd"])
def test_a_shipped_game_ends_without_a_warning(mfgflow, script):
    assert verdict(mfgflow.run(f"{script}.rhai")) == set()
