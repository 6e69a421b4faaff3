"""Sums over the pairs of a large crowd, which take a tree, against plain f64 loops at some of its points."""

import numpy as np
import pytest
from interruption import assert_same_bits, datasets

CROWD = 40_000
TREE = "meetings of cells"
STEPS_ASIDE = "would not save work"
DEBUG = {"MFGFLOW_LOG": "debug"}


def squared(gaps):
    return (gaps * gaps).sum(-1)


# Each in Rhai, and in NumPy as a function of x − y and of y.
KERNELS = {
    "smooth": ("exp(-norm2(x - y))", lambda g, y: np.exp(-squared(g))),
    "sharp": ("exp(-norm2(x - y) / 0.002)", lambda g, y: np.exp(-squared(g) / 0.002)),
    "pointed": ("exp(-norm(x - y))", lambda g, y: np.exp(-np.sqrt(squared(g)))),
    "nearly singular": ("ln(1e-6 + norm2(x - y))", lambda g, y: np.log(1e-6 + squared(g))),
    "spike on a hill": (
        "1 / (4 + norm2(x - y)) + 0.01 * exp(-norm2(x - y) / 1e-4)",
        lambda g, y: 1 / (4 + squared(g)) + 0.01 * np.exp(-squared(g) / 1e-4),
    ),
    "cut off": ("max(0, 1 - norm2(x - y)) ** 2", lambda g, y: np.maximum(0, 1 - squared(g)) ** 2),
    "bent": ("softplus(dot(x, y))", lambda g, y: np.logaddexp(0, ((g + y) * y).sum(-1))),
    "general": (
        "tanh(3 * (x[0] - y[0])) * cos(y[0]) / (1 + norm2(x - y))",
        lambda g, y: np.tanh(3 * g[..., 0]) * np.cos(y[..., 0]) / (1 + squared(g)),
    ),
}


def crowd(shape, d):
    random = np.random.default_rng(d)
    points = random.normal(size=(CROWD, d))
    if shape == "heavy tails":
        points /= np.abs(random.normal(size=(CROWD, 1)))
    elif shape == "clusters":
        points = points * random.choice([0.01, 0.1, 1], (CROWD, 1)) + 5 * random.integers(0, 2, (CROWD, d))
    elif shape == "half at one point":
        points[::2] = 0.3
    elif shape == "on a line":
        points[:, 1:] = 2 * points[:, :1]
    return points.astype(np.float32)


def forces(mfgflow, formula, points, *flags, options="#{}"):
    np.save(mfgflow.folder / "crowd.npy", points)
    script = f"""let crowd = load("crowd.npy");
        save("forces", gradient(kernel(|x, y| {formula}), crowd, crowd, {options}));"""
    done = mfgflow.run(script, *flags, env=DEBUG)
    return datasets(done.folder)["/arrays/forces"], done.stderr


def error(found, function, points):
    """The root mean square error at 150 points, as a share of the forces' own."""
    places, points = np.random.default_rng(0).choice(len(points), 150), points.astype(float)
    steps = 1e-7 * np.eye(points.shape[1])
    truth = [
        [(function(gaps + step, points) - function(gaps - step, points)).mean() / 2e-7 for step in steps]
        for gaps in (points[place] - points for place in places)
    ]
    return np.sqrt(squared(found[places] - truth).mean() / squared(np.array(truth)).mean())


@pytest.mark.parametrize(
    ("kernel", "shape", "d"),
    [
        ("smooth", "normal", 3),
        ("smooth", "heavy tails", 2),
        ("smooth", "heavy tails", 3),
        ("pointed", "heavy tails", 3),
        ("smooth", "half at one point", 1),
        ("sharp", "normal", 2),
        ("sharp", "clusters", 3),
        ("pointed", "on a line", 2),
        ("nearly singular", "clusters", 2),
        ("spike on a hill", "normal", 1),
        ("general", "normal", 2),
    ],
)
def test_the_tree_keeps_its_error(mfgflow, kernel, shape, d):
    (formula, function), points = KERNELS[kernel], crowd(shape, d)
    found, log = forces(mfgflow, formula, points)
    # These are other points than the tree's own sample, whose error is at most 1e-4.
    assert TREE in log and STEPS_ASIDE not in log and error(found, function, points) < 2e-4


def test_a_kink_in_a_corner_of_two_cells_is_found(mfgflow):
    random = np.random.default_rng(1)
    crowds = {"cut off": random.uniform(0, 3, (150_000, 3)), "bent": random.normal(size=(100_000, 3))}
    for kernel, points in crowds.items():
        (formula, function), points = KERNELS[kernel], points.astype(np.float32)
        found, log = forces(mfgflow, formula, points)
        assert TREE in log and STEPS_ASIDE not in log and error(found, function, points) < 2e-4
        # So costly a sum is first tried on its sample.
        assert ("a trial of" in log) == (kernel == "cut off")


def test_the_option_sets_the_error_or_forces_exact_sums(mfgflow):
    (formula, function), points = KERNELS["pointed"], crowd("normal", 2)
    for asked, most in [(0, 2e-6), (1e-5, 2e-5), (1e-2, 2e-2)]:
        found, log = forces(mfgflow, formula, points, options=f"#{{ pair_error: {asked:f} }}")
        assert (TREE in log) == (asked > 0) and error(found, function, points) < most


def test_a_kernel_that_is_rough_everywhere_is_summed_directly(mfgflow):
    points = crowd("normal", 2)
    found, exact = (
        forces(mfgflow, "cos(300 * norm(x - y))", points, options=options)[0]
        for options in ("#{}", "#{ pair_error: 0 }")
    )
    assert np.array_equal(found, exact)


def test_a_game_has_the_same_bits_on_any_threads_and_the_answer_of_exact_sums(mfgflow):
    script = """solve(game(#{
        initial: gaussian([0.0], 0.2),
        running: kernel(|x, y| exp(-norm2(x - y) / 0.1)) + 0.1 * density(|x, p| ln(p), #{ bandwidth: 0.2 }),
        terminal: potential(|x| norm2(x - 1)),
    }), #{ particles: 12000, steps: 3, epochs: 1, explore: false,
        pair_error: param("error", 1e-4), flow: #{ updates: 20 } });"""
    one, three = (mfgflow.run(script, "--threads", threads, env=DEBUG) for threads in (1, 3))
    exact = mfgflow.run(script, error=0.0, env=DEBUG)
    assert TREE in one.stderr and TREE not in exact.stderr and "did not reach its tolerance" not in one.stderr
    assert_same_bits(one.folder, three.folder)
    found, truth = (datasets(done.folder)["/particles"] for done in (one, exact))
    assert np.abs(found - truth).max() < 1e-4
