"""Whole games, through the binary, against truths from elsewhere."""

import json
import shutil

import h5py
import numpy as np
import pytest
from scipy.optimize import root
from truths import nonpotential_paths, riccati_paths, rms

pytestmark = pytest.mark.quick

CHASE = """
let chase = game(#{
    initial: gaussian([0.0, 1.0], [0.02, 0.1]),
    running: 10 * kernel(|x, y| exp(x[1] - y[1])),
    terminal: potential(|x| (x[1] + 1.0) ** 2),
});
"""
NO_FLOW = "epochs: 1, flow: #{ updates: 1, hidden: [8] }"


def read(done, name):
    with h5py.File(done.folder / "run.h5") as run:
        return run[name][()]


def chase_error(paths):
    times = np.linspace(0, 1, paths.shape[1])
    truth = np.stack(
        [np.repeat(paths[:, :1, 0], len(times), 1), nonpotential_paths(paths[:, 0, 1], times)], -1
    )
    return rms(paths - truth)


def test_the_reference_agrees_with_finite_differences():
    """The reference collocates an ODE. Here each player's cost over 50 steps is made stationary."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(7)
    starts, steps = 1 + np.sqrt(0.1) * nodes, 50

    def gradient(later):
        x = later.reshape(len(starts), steps)
        force = 10 * np.average(np.exp(x[:, None] - x), axis=1, weights=weights) / steps
        force[:, -1] = force[:, -1] / 2 + 2 * (x[:, -1] + 1)
        return (force - np.diff(steps * np.diff(x, prepend=starts[:, None]), append=0)).ravel()

    found = root(gradient, np.zeros(len(starts) * steps))
    assert found.success
    reference = nonpotential_paths(starts, np.linspace(0, 1, steps + 1))
    assert reference[:, 1:].ravel() == pytest.approx(found.x, abs=1e-3)


def test_nonpotential_game(mfgflow):
    done = mfgflow.run("nonpotential.rhai")
    assert "converged" in done.stdout
    assert chase_error(read(done, "rollout")) < 2e-3
    assert 0 <= read(done, "certificate/exploitability") < 1e-4
    assert not np.isin(read(done, "rollout")[:100, 0, 1], read(done, "particles")[:, 0, 1]).all()


def test_the_papers_recipe_runs(mfgflow):
    done = mfgflow.run("nonpotential.rhai", preset="paper", particles=100, epochs=40)
    assert read(done, "rollout")[:, -1, 1].mean() == pytest.approx(-1.925, abs=0.15)
    # Its policy is rougher, and the certificate must show that.
    default = mfgflow.run("nonpotential.rhai", particles=100)
    assert read(done, "certificate/exploitability") > 10 * read(default, "certificate/exploitability")


def test_linear_quadratic_game_in_100_dimensions(mfgflow):
    """Each coordinate only drifts and spreads, so this tests the particles and the frame, not the network."""
    paths = read(mfgflow.run("linear_quadratic.rhai", particles=256), "rollout")
    index = np.arange(100)
    truth = riccati_paths(
        paths[:, 0], np.linspace(0, 1, 21), 1 + 9 * index / 100, 0.5, np.cos(index), np.ones(100)
    )
    assert paths.shape == (256, 21, 100)
    assert rms(paths - truth) < 1e-3 * rms(truth - truth[:, :1])


def test_the_network_learns_a_rotated_game_in_100_dimensions(mfgflow):
    """The same game along other axes mixes the coordinates, which the frame cannot follow."""
    rotation, index = np.linalg.qr(np.random.default_rng(0).standard_normal((100, 100))).Q, np.arange(100)
    np.save(mfgflow.folder / "rotation.npy", rotation)
    done = mfgflow.run("""
        let rotation = load("rotation.npy").to_array();
        let stiffness = zeros(100).map(|zero, i| 1 + 9 * i / 100);
        let goal = zeros(100).map(|zero, i| cos(i));
        let herd = game(#{
            initial: gaussian(ones(100), 0.25),
            running: moments(|y| y, |x, m| dot(stiffness, dot(rotation, x - m / 2) ** 2) / 2),
            terminal: potential(|x| norm2(x - goal)),
        });
        solve(herd, #{
            particles: 2048, steps: 10, epochs: 1,
            flow: #{ hidden: [256], updates: 1500, batch: 128, rate: 0.01 },
        });
    """)
    paths = read(done, "rollout") @ rotation.T
    goal, mean = rotation @ np.cos(index), rotation @ np.ones(100)
    truth = riccati_paths(paths[:, 0], np.linspace(0, 1, 11), 1 + 9 * index / 100, 0.5, goal, mean)
    # The frame alone leaves 0.39.
    assert rms(paths - truth) < 0.06


def test_jko_chain_matches_its_closed_form(mfgflow):
    done = mfgflow.run("jko.rhai", particles=1024)
    first = read(done, "arrays/step0").astype(float)
    for k in range(1, 5):
        truth = first.mean(0) / 1.25**k + (first - first.mean(0)) / 1.5**k
        assert rms(read(done, f"arrays/step{k}") - truth) < 1e-4
        assert read(done, f"stages/step{k}/rollout").shape == (1024, 9, 2)
    moved = mfgflow(
        "apply",
        done.folder,
        "--input",
        f"{done.folder}/run.h5:/arrays/step1",
        "--output",
        "x.npy",
        "--stage",
        "step2",
    )
    assert np.array_equal(np.load(mfgflow.folder / "x.npy"), read(done, "arrays/step2")), moved.stdout


def test_a_crowd_splits_around_the_pillar(mfgflow):
    done = mfgflow.run("congestion.rhai", particles=256, epochs=2)
    paths = read(done, "particles")
    assert "converged" in done.stdout
    assert np.linalg.norm(paths, axis=-1).min() > 0.6
    assert 0.4 < (paths[:, 10, 1] > 0).mean() < 0.6


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [
        ("batch: 64", 1e-3),
        ("anderson: 0, rate: 0.2", 1e-3),
        ('update: "gradient", rate: 0.02, updates: 4000', 1e-3),
        ('update: "gradient", rate: 0.02, batch: 100, refresh_every: 2, updates: 9000', 1e-3),
        ('update: "adam", updates: 4000', 1e-2),
        ('update: "fictitious", fictitious_weight: 20, updates: 100', 1e-2),
    ],
)
def test_every_update_finds_the_same_equilibrium(mfgflow, options, tolerance):
    def particles(options):
        return read(
            mfgflow.run(CHASE + f"solve(chase, #{{ particles: 256, {NO_FLOW}, {options} }});"), "particles"
        )

    default = particles("")
    assert chase_error(default) < 1e-2
    assert rms(particles(options) - default) < tolerance


def test_descent_lemma_and_linear_rate(mfgflow):
    """On a λ-convex control problem, exact proximal steps lower the cost by their squared length over 2α,
    and shrink the squared error by 1 + 2λα. A step with linearised costs and 1/α + λ in place of 1/α is
    the exact one here, since the costs are quadratic with the curvature λ in the proximal term's own norm.
    """
    convexity, alpha, steps = 2.0, 0.3, 10
    script = f"""
        let cost = potential(|x| {convexity} / 2 * norm2(x - 1));
        solve(game(#{{ initial: gaussian([3, -2], 1), running: cost, terminal: cost }}), #{{
            particles: 50, steps: {steps}, epochs: 8, quadrature: "left", tolerance: 0, anderson: 0,
            rate: {1 / (1 / alpha + convexity)},
            epoch: |e| if e.number == 1 {{ e.resample() }} else {{ e.move_particles(1) }},
        }});
    """
    done = mfgflow.run(script)
    iterates = [read(done, f"epochs/{epoch:06}/particles").astype(float) - 1 for epoch in range(1, 9)]
    mass = np.append(np.full(steps - 1, 1 / steps), 1)
    stiffness = steps * (2 * np.eye(steps) - np.eye(steps, k=1) - np.eye(steps, k=-1))
    stiffness[-1, -1] = steps
    optimum = steps * np.linalg.inv(stiffness + convexity * np.diag(mass))[:, :1] * iterates[0][:, :1]

    def square(paths):
        return (mass[:, None] * paths**2).sum((1, 2)).mean()

    def cost(paths):
        return steps / 2 * (np.diff(paths, axis=1) ** 2).sum((1, 2)).mean() + convexity / 2 * square(
            paths[:, 1:]
        )

    for before, after in zip(iterates, iterates[1:], strict=False):
        assert 0 < square((after - before)[:, 1:]) / (2 * alpha) <= cost(before) - cost(after)
        assert square(after[:, 1:] - optimum) <= square(before[:, 1:] - optimum) / (1 + 2 * convexity * alpha)
    start_cost = convexity / 2 / steps * (iterates[0][:, 0] ** 2).sum(1).mean()
    assert read(done, "metrics/cost") == pytest.approx(
        [cost(paths) + start_cost for paths in iterates], rel=1e-5
    )


def test_exploitability_of_standing_still(mfgflow):
    """Against ½|x − 3|² at the end, a player at rest saves a quarter of its squared distance."""
    script = """
        solve(game(#{ initial: gaussian([1], 1e-6), terminal: potential(|x| norm2(x - 3) / 2) }),
              #{ epochs: 1, epoch: |e| { e.resample(); e.match_flow(); } });
    """
    assert read(mfgflow.run(script), "certificate/exploitability") == pytest.approx(1, rel=1e-3)


def test_a_scripts_own_epoch_repeats_algorithm_1(mfgflow):
    options = "particles: 200, steps: 20, epochs: 2, flow: #{ updates: 50 }"
    body = """|e| {
        e.resample(); e.estimate_costs(); e.move_particles(); e.match_flow();
        e.record("end", mean(e.population(1))[1]);
    }"""
    own = mfgflow.run(CHASE + f"solve(chase, #{{ {options}, epoch: {body} }});")
    assert np.array_equal(
        read(own, "rollout"), read(mfgflow.run(CHASE + f"solve(chase, #{{ {options} }});"), "rollout")
    )
    assert read(own, "metrics/end")[-1] == pytest.approx(read(own, "particles")[:, -1, 1].mean(), rel=1e-5)


@pytest.mark.parametrize(
    ("script", "parameters"),
    [
        ("congestion.rhai", {"particles": 600, "epochs": 1}),
        ("crowd.rhai", {"particles": 600, "epochs": 2, "updates": 6, "flow_updates": 8, "dimension": 10}),
    ],
)
def test_the_same_bits_on_one_and_two_threads(mfgflow, script, parameters):
    one, two = (mfgflow.run(script, "--threads", threads, **parameters) for threads in (1, 2))
    for name in ("particles", "rollout", "metrics/cost", "certificate/exploitability"):
        assert np.array_equal(read(one, name), read(two, name))
    assert not np.array_equal(
        read(one, "rollout"), read(mfgflow.run(script, "--seed", 1, **parameters), "rollout")
    )


def test_layout_survives_a_move_and_apply_follows_the_rollout(mfgflow):
    done = mfgflow.run(
        CHASE
        + 'solve(chase, #{ particles: 300, steps: 10, keep: 40, save_as: "f16", '
        + 'epochs: param("epochs", 2) });'
    )
    folder = shutil.move(done.folder, mfgflow.folder / "moved")
    with h5py.File(folder / "run.h5") as run:
        assert run.attrs["format_version"] == 8
        assert json.loads(run.attrs["parameters"]) == {"epochs": 2}
        assert "kernel" in run.attrs["script"]
        assert run["time"][:] == pytest.approx(np.linspace(0, 1, 11))
        assert list(run["epochs"]) == ["000001", "000002"]
        for name in ("particles", "rollout", "epochs/000002/particles"):
            assert (run[name].shape, run[name].dtype) == ((40, 11, 2), np.float16)
            assert run[name].attrs["axes"] == "particle,time,coordinate"
        assert all(len(run["metrics"][name]) == 2 for name in ("residual", "flow_loss", "cost", "seconds"))
        starts = run["rollout"][:, 0].astype(np.float32)
    assert json.loads(mfgflow("inspect", folder, "--json").stdout)["status"] == "converged"

    np.save(mfgflow.folder / "starts.npy", starts)
    mfgflow("apply", folder, "--input", "starts.npy", "--output", "between.npy", "--time", 0.37)
    truth = nonpotential_paths(starts[:, 1], [0.37])[:, 0]
    assert np.load(mfgflow.folder / "between.npy")[:, 1] == pytest.approx(truth, abs=0.02)
    mfgflow("apply", folder, "--input", "starts.npy", "--output", "ends.csv")
    mfgflow("apply", folder, "--input", "ends.csv", "--output", "back.npy", "--reverse")
    assert np.load(mfgflow.folder / "back.npy") == pytest.approx(starts, abs=1e-4)


def test_distributions_have_their_moments(mfgflow):
    script = """
        save("full", sample(gaussian([1, 2], [[2, -1], [-1, 1]]), 1e5));
        save("mixed", sample(mixture([uniform([0, 0], [1, 2]), gaussian([5, 5], 1)], [3, 1]), 1e5));
        save("board", sample(checkerboard(), 1e5));
        save("rows", sample(samples([[1], [2], [3], [4], [5]]), 10));
    """
    done = mfgflow.run(script)
    full, mixed, board = (read(done, f"arrays/{name}") for name in ("full", "mixed", "board"))
    assert np.cov(full.T) == pytest.approx(np.array([[2, -1], [-1, 1]]), abs=0.03)
    assert mixed.mean(0) == pytest.approx([0.75 * 0.5 + 1.25, 0.75 + 1.25], abs=0.03)
    counts = np.histogram2d(*board.T, bins=4, range=[[-4, 4]] * 2)[0]
    assert counts / 1e5 == pytest.approx((np.indices((4, 4)).sum(0) % 2 == 0) / 8, abs=0.005)
    assert sorted(read(done, "arrays/rows")[:, 0]) == [1, 1, 2, 2, 3, 3, 4, 4, 5, 5]


@pytest.mark.parametrize(
    ("running", "options"),
    [
        ("potential(|x, t| -50 * norm2(x) ** 2)", ""),
        ("potential(|x| sqrt(x[0]))", ""),
        ("1e4 * potential(|x| norm2(x))", 'update: "gradient", rate: 0.02'),
    ],
)
def test_divergence_names_the_coupling_and_the_epoch(mfgflow, running, options):
    script = f"let mild = potential(|x| x[1]);\nlet wild = {running};\n"
    script += "let both = game(#{ initial: gaussian([0, 0], 1), running: mild + wild });\n"
    script += f"solve(both, #{{ particles: 100, {options} }});"
    done = mfgflow.run(script, status=1)
    assert "epoch 1" in done.stderr
    assert "game.rhai:2" in done.stderr.split("error:")[1].splitlines()[0]
    with h5py.File(done.folder / "run.h5") as run:
        assert run.attrs["status"] == "failed"


def test_earlier_epochs_survive_a_failure(mfgflow):
    body = "|e| { e.resample(); e.move_particles(if e.number < 3 { 1 } else { 2000 }); e.match_flow(5); }"
    done = mfgflow.run(
        CHASE + f'solve(chase, #{{ particles: 50, update: "gradient", rate: 0.04, epoch: {body} }});',
        status=1,
    )
    assert "epoch 3" in done.stderr
    assert np.isfinite(read(done, "epochs/000002/particles")).all()
    assert len(read(done, "metrics/residual")) == 2


@pytest.mark.parametrize(
    ("script", "arguments", "words"),
    [
        (CHASE + "solve(chase, #{ partcles: 10 });", [], "did you mean `particles`"),
        (CHASE + "solve(chase, #{ particles: 1e12 });", [], "B of memory"),
        (CHASE + 'param("weight", 1); solve(chase);', ["--set", "wieght=2"], "did you mean `weight`"),
        (CHASE + "solve(chase); solve(chase);", [], "name"),
        ("gaussian([0, 0], [[1, 2], [2, 1]]);", [], "not positive definite"),
        ("gaussian([0, 0], [1, 1, 1]);", [], "2 for the mean"),
        ("let a = 1;\nlet b = (a;", [], "let b = (a;"),
    ],
)
def test_bad_input_is_refused_before_any_work(mfgflow, script, arguments, words):
    done = mfgflow.run(script, *arguments, status=2)
    assert words in done.stderr
    assert not done.folder.exists()


def test_a_run_is_never_overwritten(mfgflow):
    done = mfgflow.run('save("x", 1);')
    before = (done.folder / "run.h5").read_bytes()
    mfgflow("run", mfgflow.script('save("x", 2);'), "--out", done.folder, status=2)
    assert (done.folder / "run.h5").read_bytes() == before


def test_many_saved_epochs_are_listed_in_order(mfgflow):
    done = mfgflow.run(CHASE + "solve(chase, #{ particles: 8, epochs: 12, epoch: |e| e.resample() });")
    assert json.loads(mfgflow("inspect", done.folder, "--json").stdout)["saved_epochs"] == list(range(1, 13))


@pytest.mark.quick
def test_measuring_an_epoch_does_not_disturb_the_next(mfgflow):
    """Six proximal updates give the same paths in one epoch as spread over three."""

    def paths(epochs):
        body = f"|e| {{ if e.number == 1 {{ e.resample(); }} e.move_particles({6 // epochs}); }}"
        script = CHASE + f"solve(chase, #{{ particles: 64, steps: 20, epochs: {epochs}, epoch: {body} }});"
        return read(mfgflow.run(script), "particles")

    assert np.array_equal(paths(1), paths(3))


UNTRAINED = """
solve(game(#{ initial: gaussian([0.0], 1.0), terminal: 2 * potential(|x| (x[0] - 3) ** 2) }), #{
    particles: 4096, epochs: 1, flow: #{ standardise: false, hidden: [8], updates: 100 },
});
"""


@pytest.mark.quick
def test_a_poor_field_is_measured_as_poor(mfgflow):
    folder = mfgflow.run(UNTRAINED).folder
    with h5py.File(folder / "run.h5") as run:
        particles, rollout = (run[name][:, :, 0].astype(float) for name in ("particles", "rollout"))
        flow_error, exploitability = run["metrics/flow_error"][-1], run["certificate/exploitability"][()]
    missed = mfgflow.apply(folder, particles[:512, :1])[:, 0] - particles[:512, -1]
    assert flow_error == pytest.approx(np.sqrt(np.mean(missed**2)), rel=0.01)
    # The best that a player can do from x is 0.4 (x - 3)², along a straight line at an even pace.
    effort = (np.diff(rollout) ** 2).sum(axis=1) * (rollout.shape[1] - 1) / 2
    loss = np.mean(effort + 2 * (rollout[:, -1] - 3) ** 2 - 0.4 * (rollout[:, 0] - 3) ** 2)
    detours = np.mean(effort - (rollout[:, -1] - rollout[:, 0]) ** 2 / 2)
    assert detours > 0.02 * loss
    assert exploitability == pytest.approx(loss, rel=0.01)
