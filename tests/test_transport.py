"""Transport against closed forms, and the ways in which a user's point sets go wrong."""

import h5py
import numpy as np
import pytest
from crowd import crowd_optimum
from scipy.optimize import minimize
from scipy.stats import multivariate_normal, norm
from truths import rms

SHORT = {"particles": 2048, "epochs": 4, "updates": 32}


def certificate(done, stage=""):
    with h5py.File(done.folder / "run.h5") as run:
        return {name: value[()] for name, value in run[f"{stage}/certificate"].items()}


def best_affine_map(mean, covariance, goal, goal_covariance, weight):
    """The best x ↦ A (x − mean) + end under ½ E|move|² + weight · KL, found by a general optimiser."""
    precision = np.linalg.inv(goal_covariance)

    def cost(flat):
        matrix, end = flat[:4].reshape(2, 2), flat[4:]
        move, spread = matrix - np.eye(2), precision @ matrix @ covariance @ matrix.T
        kl = (
            np.trace(spread) - 2 - np.linalg.slogdet(spread)[1] + (end - goal) @ precision @ (end - goal)
        ) / 2
        return (np.trace(move @ covariance @ move.T) + (end - mean) @ (end - mean)) / 2 + weight * kl

    best = minimize(cost, [1, 0, 0, 1, *mean], tol=1e-10)
    return best.x[:4].reshape(2, 2), best.x[4:], best.fun


@pytest.mark.quick
@pytest.mark.parametrize(
    ("kl", "options", "tolerance"),
    [
        ("", "epochs: 4, updates: 32", 0.04),
        # Without the Gaussian solution to start from, the network has to learn all of it.
        ("whiten: false", 'epochs: 16, updates: 64, start: "rest"', 0.06),
        (
            'estimator: "classifier", first_updates: 50, refresh_updates: 10',
            'epochs: 8, start: "lines", start_updates: 200',
            0.2,
        ),
    ],
)
def test_gaussian_pair_at_finite_weight(mfgflow, kl, options, tolerance):
    mean, goal = np.array([0.0, 1.0]), np.array([2.0, -1.0])
    covariance, goal_covariance = np.array([[1.0, 0.5], [0.5, 0.8]]), np.array([[0.5, -0.3], [-0.3, 2.0]])
    done = mfgflow.run(f"""
        let target = gaussian({goal.tolist()}, {goal_covariance.tolist()});
        let source = gaussian({mean.tolist()}, {covariance.tolist()});
        let pair = game(#{{ initial: source, terminal: 2 * kl(target, #{{ {kl} }}) }});
        solve(pair, #{{ particles: 4096, flow: #{{ updates: 100 }}, {options} }});
    """)
    matrix, end, cost = best_affine_map(mean, covariance, goal, goal_covariance, 2)
    starts = np.random.default_rng(0).multivariate_normal(mean, covariance, 500)
    ends = mfgflow.apply(done.folder, starts)
    assert np.sqrt(((ends - (starts - mean) @ matrix.T - end) ** 2).sum(1).mean()) < tolerance
    assert certificate(done)["cost"] == pytest.approx(cost, rel=tolerance)

    back = mfgflow.apply(done.folder, ends, "--reverse", "--log-density", "log.csv")
    assert back == pytest.approx(starts, abs=1e-3)
    truth = multivariate_normal(end, matrix @ covariance @ matrix.T).logpdf(ends)
    assert np.abs(np.loadtxt(mfgflow.folder / "log.csv", comments=("x", "#")) - truth).mean() < 2 * tolerance


@pytest.mark.parametrize(
    ("scale", "offset"), [(1, 0), (1e-3, 0), (1e3, 1e5), pytest.param(1, 1e4, marks=pytest.mark.quick)]
)
def test_a_nonlinear_map_at_any_scale_and_offset(mfgflow, scale, offset):
    """In one dimension the optimal map is the monotone one: here from a normal to a uniform."""
    rng = np.random.default_rng(0)
    np.save(mfgflow.folder / "a.npy", 5 + 2 * rng.standard_normal(20_000))
    np.savetxt(mfgflow.folder / "b.txt", offset + scale * rng.random(20_000))
    done = mfgflow.run(
        "transport.rhai", source="a.npy", target="b.txt", particles=4096, epochs=10, updates=64
    )
    levels = (np.arange(2000)[:, None] + 0.5) / 2000
    ends = (mfgflow.apply(done.folder, 5 + 2 * norm.ppf(levels)) - offset) / scale
    # This also bounds the Wasserstein distance to the target. The Gaussian map alone leaves 0.062.
    assert rms(ends - levels) < 0.015
    measures = certificate(done)
    assert measures["held_out_points"] == pytest.approx(2000, abs=200)
    # At 1e4, f32 leaves the target 1,025 values. The 102 held out are 0.048 from it, whatever the map.
    if offset < 1000 * scale:
        assert measures["sliced_wasserstein"] < 0.03 * scale


def test_the_certificates_distance_and_its_floor_are_those_of_the_held_out_points(mfgflow):
    """Rows are held out by value: of a target's 20 values only two, which even a perfect map is far from."""
    rng = np.random.default_rng(0)
    np.save(mfgflow.folder / "a.npy", rng.standard_normal(20_000))

    def distance_and_floor(target):
        np.save(mfgflow.folder / "b.npy", target)
        done = mfgflow.run(
            "transport.rhai", source="a.npy", target="b.npy", particles=256, epochs=1, updates=4
        )
        return [certificate(done)[name] for name in ("sliced_wasserstein", "sliced_wasserstein_floor")]

    assert max(distance_and_floor(3 + rng.standard_normal(20_000))) < 0.1
    # The two points nearest to a normal distribution are √(1 − 2/π) = 0.6 from it.
    assert min(distance_and_floor(3 + norm.ppf((np.arange(20_000) % 20 + 0.5) / 20))) > 0.5


@pytest.mark.quick
def test_log_density_through_a_nonlinear_flow_integrates_to_one(mfgflow):
    script = """
        let lumps = mixture([gaussian(-1.5, 0.2), gaussian(1.5, 0.5)]);
        let data = samples(sample(lumps, 20000));
        let flow = baseline("ot_cfm", data, gaussian(0, 1), #{ epochs: 4, flow: #{ batch: 128 } });
        save("log", flow.log_density(zeros(401).map(|zero, i| i / 40 - 5), 0));
    """
    with h5py.File(mfgflow.run(script).folder / "run.h5") as run:
        density, grid = np.exp(run["arrays/log"][:]), np.linspace(-5, 5, 401)
    assert density.sum() / 40 == pytest.approx(1, abs=0.005)
    truth = (norm.pdf(grid, -1.5, 0.2**0.5) + norm.pdf(grid, 1.5, 0.5**0.5)) / 2
    assert np.abs(density - truth).sum() / 40 < 0.15


@pytest.mark.quick
@pytest.mark.parametrize("method", ["rectified_flow", "stochastic_interpolant", "ot_cfm", "sb_cfm"])
def test_baselines_reach_the_target(mfgflow, method):
    script = f"""
        let lumps = mixture([gaussian([8, -2], 0.3), gaussian([8, 2], 0.3)]);
        let source = gaussian([0, 0], 1);
        baseline("{method}", source, lumps, #{{ epochs: 6, particles: 2000, flow: #{{ batch: 128 }} }});
    """
    done = mfgflow.run(script)
    measures = certificate(done)
    # The optimal map works a coordinate at a time, so its cost is a sum over quantiles.
    levels = (np.arange(20_000) + 0.5) / 20_000
    grid = np.linspace(-6, 6, 4001)
    lumps = np.interp(levels, (norm.cdf(grid, -2, 0.3**0.5) + norm.cdf(grid, 2, 0.3**0.5)) / 2, grid)
    assert measures["transport_cost"] == pytest.approx(
        64 + (1 - 0.3**0.5) ** 2 + ((lumps - norm.ppf(levels)) ** 2).mean(), abs=0.8
    )
    # The Gaussian map would leave 0.5.
    assert measures["sliced_wasserstein"] < 0.2


def test_the_crowds_reference_finds_the_shift_where_there_is_no_obstacle():
    # The shift s minimises s² / 2 + 5 (6 − s)² / 0.6.
    shift, starts = 6 * 5 / 5.3, np.array([[0.0, 3.0], [-0.7, 2.5]])
    cost, paths = crowd_optimum(obstacle=0)
    assert cost == pytest.approx(3 * shift, abs=1e-3)
    assert rms(paths(starts)[:, -1] - (starts - [0, shift])) < 1e-3


@pytest.mark.parametrize("dimension", [pytest.param(2, marks=pytest.mark.quick), 10])
def test_both_networks_learn_the_crowds_way_around_the_obstacle(mfgflow, dimension):
    done = mfgflow.run("crowd.rhai", dimension=dimension, particles=2048, epochs=8, flow_updates=64)
    with h5py.File(done.folder / "run.h5") as run:
        plane, others = np.split(run["rollout"][:].astype(float), [2], axis=-1)
    cost, paths = crowd_optimum(obstacle=50)
    # An untrained field leaves 0.11, and an untrained terminal cost 0.56.
    assert rms(plane - paths(plane[:, 0])) < 0.06
    assert rms(others - others[:, :1]) < 0.06
    assert certificate(done)["cost"] == pytest.approx(cost, abs=0.1)


def test_crowd_without_an_obstacle_is_a_shift(mfgflow):
    """The Gaussian start is the answer here, and training must not spoil it."""
    done = mfgflow.run("crowd.rhai", obstacle=0, dimension=5, **SHORT)
    assert certificate(done)["cost"] == pytest.approx(16.981, rel=0.02)
    assert mfgflow.apply(done.folder, np.array([[0, 3, 0, 0, 0.0]]))[0, 1] == pytest.approx(
        3 - 5.660, abs=0.05
    )


def test_kl_with_a_coupling_over_pairs(mfgflow):
    """Entropy along the way spreads the crowd out in mid-journey."""
    done = mfgflow.run("crowd.rhai", obstacle=0, entropy=2, particles=512, epochs=8, updates=8)
    with h5py.File(done.folder / "run.h5") as run:
        variances = run["rollout"][:, :, 0].var(0)
    assert variances[6] > 1.3 * variances[0]


@pytest.mark.quick
def test_both_networks_learn_the_checkerboards_squares(mfgflow):
    done = mfgflow.run("checkerboard.rhai", particles=2048, epochs=4, updates=128)
    normal = np.random.default_rng(0).standard_normal((4000, 2))
    board = mfgflow.apply(done.folder, normal, "--reverse")
    is_dark = (np.floor(board / 2).sum(1) % 2 == 0) & (np.abs(board).max(1) < 4)
    # With either network untrained, less than half is.
    assert is_dark.mean() > 0.65
    assert certificate(done)["transport_cost"] == pytest.approx(3.79, rel=0.05)


def test_the_checkerboards_paper_preset_and_the_comparison_run(mfgflow):
    paper = mfgflow.run(
        "checkerboard.rhai", preset="paper", width=16, batch=64, particles=128, updates=20, epochs=1
    )
    assert np.isfinite(certificate(paper)["cost"])
    table = mfgflow.run("compare.rhai", seconds=0.3, particles=256, start_updates=10).stdout
    rows = {line.split()[0]: line.split()[1:] for line in table.splitlines()[:8]}
    assert list(rows) == [
        "method",
        "dual",
        "classifier",
        "rectified_flow",
        "stochastic_interpolant",
        "ot_cfm",
        "sb_cfm",
        "noise",
    ]
    assert all(float(rows[name][0]) > 0 for name in list(rows)[1:7])


@pytest.mark.quick
def test_constant_columns_and_duplicates_work(mfgflow):
    rng = np.random.default_rng(1)
    for name, level, shift in (("a", 1, 0), ("b", 4, 2)):
        points = np.column_stack([shift + rng.standard_normal(1000), np.full(1000, level)])
        np.save(mfgflow.folder / f"{name}.npy", np.repeat(points, 3, axis=0))
    done = mfgflow.run("transport.rhai", source="a.npy", target="b.npy", **SHORT)
    assert mfgflow.apply(done.folder, np.array([[0.0, 1.0], [1.0, 1.0]])) == pytest.approx(
        np.array([[2, 4], [3, 4]]), abs=0.25
    )
    assert certificate(done)["held_out_points"] == 300


@pytest.mark.quick
@pytest.mark.parametrize(
    ("target", "words"),
    [
        (np.ones((100, 3)) * np.arange(100)[:, None] / 7, ["a.npy", "b.npy", "dimension"]),
        (np.arange(10.0).reshape(5, 2) / 7, ["b.npy", "5 distinct points"]),
        (np.ones((100, 2)) / 7, ["b.npy", "1 distinct points"]),
        (np.where(np.arange(200).reshape(100, 2) == 13, np.nan, 0.5), ["b.npy", "row"]),
    ],
)
def test_bad_sets_are_refused(mfgflow, target, words):
    np.save(mfgflow.folder / "a.npy", np.random.default_rng(0).standard_normal((100, 2)))
    np.save(mfgflow.folder / "b.npy", target)
    done = mfgflow.run("transport.rhai", source="a.npy", target="b.npy", status=2)
    assert all(word in done.stderr for word in words), done.stderr


@pytest.mark.quick
def test_mass_crosses_a_gap_between_clusters(mfgflow):
    """A fifth of the target lies far to the left, so the source's lowest fifth must go there."""
    script = """
        let source = gaussian([0, 0], 1);
        let target = mixture([gaussian([-5, 0], 0.01), gaussian([5, 0], 0.01)], [1, 4]);
        let gap = game(#{ initial: source, terminal: transport_weight(source, target) * kl(target) });
        solve(gap, #{ particles: 4096, epochs: 16, updates: 64, flow: #{ updates: 160 } });
    """
    with h5py.File(mfgflow.run(script).folder / "run.h5") as run:
        starts, ends = run["rollout"][:, 0, 0], run["rollout"][:, -1, 0]
    assert ((ends < 0) == (starts < norm.ppf(0.2))).mean() > 0.97
    assert np.median(np.abs(np.abs(ends) - 5)) < 0.15


def test_the_classifier_at_its_defaults_learns_a_bent_map(mfgflow):
    """On a line the optimal map matches quantiles. The Gaussian map has an L2-UVP of about 11 here."""
    done = mfgflow.run("""
        let source = gaussian([0.0], 1.0);
        let target = mixture([gaussian([-1.5], 0.25), gaussian([1.5], 0.25)]);
        let terminal = transport_weight(source, target) * kl(target, #{ estimator: "classifier" });
        solve(game(#{ initial: source, terminal: terminal }), #{ epochs: 8, updates: 128 });
    """)
    ends = np.linspace(-4, 4, 4001)
    ranks = (np.arange(999) + 1) / 1000
    truth = np.interp(ranks, (norm.cdf(ends, -1.5, 0.5) + norm.cdf(ends, 1.5, 0.5)) / 2, ends)
    found = mfgflow.apply(done.folder, norm.ppf(ranks)[:, None])[:, 0]
    assert 100 * np.mean((found - truth) ** 2) / truth.var() < 1
    with h5py.File(done.folder / "run.h5") as run:
        assert run["metrics/kl_loss"][-1] == pytest.approx(np.log(2), abs=0.01)


def test_the_flow_loss_is_a_share_with_and_without_the_frame(mfgflow):
    """A field that learns nothing misses all of the velocity, whatever its size and dimension."""
    for standardise in ("true", "false"):
        done = mfgflow.run(f"""
            let ripples = potential(|x| 9 * sum(cos(x / 3.5)));
            let bent = game(#{{ initial: gaussian(zeros(6), 100.0), terminal: ripples }});
            let flow = #{{ standardise: {standardise}, rate: 1e-12, updates: 20 }};
            solve(bent, #{{ particles: 512, epochs: 1, flow: flow }});
        """)
        with h5py.File(done.folder / "run.h5") as run:
            assert run["metrics/flow_loss"][0] == pytest.approx(1, abs=0.15)
