"""Couplings against plain f64 loops over pairs, and Rhai's traps against the mathematician's values."""

import h5py
import numpy as np
import pytest

pytestmark = pytest.mark.quick


def norm2(v):
    return (v * v).sum(-1)


def dot(a, b):
    return (a * b).sum(-1)


FACTORS = "through statistics"
DISTANCE = "one distance"
DOT = "one dot product"
GENERAL = "general"

# The kernel in Rhai and in NumPy, how it should be computed, and whether it only sees differences.
KERNELS = [
    ("exp(x[0] - y[0])", lambda x, y: np.exp(x[..., 0] - y[..., 0]), FACTORS, True),
    ("exp(dot(ones(d) / d, x - y))", lambda x, y: np.exp((x - y).mean(-1)), FACTORS, True),
    ("norm2(x - y)", lambda x, y: norm2(x - y), FACTORS, True),
    ("(x[0] - y[0]) ** 4 / 3", lambda x, y: (x[..., 0] - y[..., 0]) ** 4 / 3, FACTORS, True),
    (
        "sum(cos(x - y + 0.5)) + sin(x[0] - y[0])",
        lambda x, y: np.cos(x - y + 0.5).sum(-1) + np.sin((x - y)[..., 0]),
        FACTORS,
        True,
    ),
    ("dot(x, y) / (1 + norm2(y))", lambda x, y: dot(x, y) / (1 + norm2(y)), FACTORS, False),
    ("exp(-norm2(x - y) / d)", lambda x, y: np.exp(-norm2(x - y) / x.shape[-1]), DISTANCE, True),
    ("norm(x - y)", lambda x, y: np.sqrt(norm2(x - y)), DISTANCE, True),
    (
        "{ let r = 0; for i in 0..d { r += (y[i] - x[i]) ** 2; } 1 / (1 + r) - exp(-r / 8) }",
        lambda x, y: 1 / (1 + norm2(x - y)) - np.exp(-norm2(x - y) / 8),
        DISTANCE,
        True,
    ),
    (
        "ln(1 + norm2(x - y - 1)) + x[0] - y[0]",
        lambda x, y: np.log1p(norm2(x - y - 1)) + (x - y)[..., 0],
        DISTANCE,
        True,
    ),
    ("tanh(dot(x, y) / d)", lambda x, y: np.tanh(dot(x, y) / x.shape[-1]), DOT, False),
    (
        "softplus(x[0] - y[0]) / (1 + norm2(x - y))",
        lambda x, y: np.logaddexp(0, (x - y)[..., 0]) / (1 + norm2(x - y)),
        GENERAL,
        True,
    ),
    (
        "select(x[0] > y[0], (x[0] - y[0]) ** 3, 0) * sin(x[d - 1]) * y[0]",
        lambda x, y: np.maximum((x - y)[..., 0], 0) ** 3 * np.sin(x[..., -1]) * y[..., 0],
        GENERAL,
        False,
    ),
]


def plain_sums(cost, at):
    """The values of `cost(points)` and, by central differences, its gradients."""
    steps = 1e-5 * np.eye(at.shape[1])
    return cost(at), np.stack([(cost(at + step) - cost(at - step)) / 2e-5 for step in steps], axis=1)


def evaluated(mfgflow, couplings, at, population):
    """For each coupling, its values and gradients as mfgflow computes them."""
    np.save(mfgflow.folder / "at.npy", at)
    np.save(mfgflow.folder / "population.npy", population)
    lines = ['let at = load("at.npy"); let crowd = load("population.npy"); let d = at.shape[1];']
    for index, coupling in enumerate(couplings):
        lines += [
            f'save("{what}{index}", {what}({coupling}, at, crowd, 0.25));' for what in ("value", "gradient")
        ]
    with h5py.File(mfgflow.run("\n".join(lines)).folder / "run.h5") as run:
        return [(run[f"arrays/value{i}"][:], run[f"arrays/gradient{i}"][:]) for i in range(len(couplings))]


def assert_close(found, truth, what, tolerance=3e-5):
    for ours, plain in zip(found, truth, strict=True):
        assert np.abs(ours - plain).max() <= tolerance * np.abs(plain).max(), what


@pytest.mark.parametrize("on_itself", [False, True])
@pytest.mark.parametrize(("dimension", "offset"), [(1, 0), (2, 1000), (3, 0), (12, 0), (12, 1000), (33, 100)])
def test_kernel_sums_match_a_double_loop(mfgflow, dimension, offset, on_itself):
    rng = np.random.default_rng(dimension)
    population = (offset + rng.standard_normal((601, dimension))).astype(np.float32)
    at = population if on_itself else (offset + rng.standard_normal((259, dimension))).astype(np.float32)
    kernels = [kernel for kernel in KERNELS if kernel[3] or offset == 0]
    results = evaluated(mfgflow, [f"kernel(|x, y| {kernel[0]})" for kernel in kernels], at, population)
    rows = np.linspace(0, len(at) - 1, 6).astype(int)
    for (text, plain, *_), (values, gradients) in zip(kernels, results, strict=True):
        truth = plain_sums(
            lambda x, k=plain: k(x[:, None], population.astype(float)).mean(1), at[rows].astype(float)
        )
        assert_close((values[rows], gradients[rows]), truth, text, tolerance=3e-5 + 1e-7 * offset)


@pytest.mark.parametrize("dimension", [2, 12])
def test_a_large_population_on_itself_matches_a_double_loop_on_any_threads(mfgflow, dimension):
    """Each pair is computed once here, in parts that threads take in turn."""
    points = np.random.default_rng(0).standard_normal((2700, dimension)).astype(np.float32)
    np.save(mfgflow.folder / "points.npy", points)
    script = """
        let points = load("points.npy");
        let cost = kernel(|x, y| exp(-norm2(x - y) / 8));
        save("value", value(cost, points));
        save("gradient", gradient(cost, points));
    """
    results = []
    for threads in (1, 3):
        with h5py.File(mfgflow.run(script, "--threads", threads).folder / "run.h5") as run:
            results.append([run[f"arrays/{what}"][:] for what in ("value", "gradient")])
    assert all(map(np.array_equal, *results))
    wide = points.astype(float)
    truth = plain_sums(lambda x: np.exp(-norm2(x[:, None] - wide) / 8).mean(1), wide[::97])
    assert_close([found[::97] for found in results[0]], truth, "", 1e-6)


def test_narrow_kernel_on_distant_clusters(mfgflow):
    """Distances from matrix products cancel here, so they must be computed again."""
    rng = np.random.default_rng(0)
    points = (0.1 * rng.standard_normal((300, 16)) + 5 * rng.choice([-1, 1], (300, 1))).astype(np.float32)
    [found] = evaluated(mfgflow, ["kernel(|x, y| exp(-4 * norm2(x - y)))"], points, points)
    wide = points.astype(float)
    assert_close(found, plain_sums(lambda x: np.exp(-4 * norm2(x[:, None] - wide)).mean(1), wide), "", 2e-4)


@pytest.mark.parametrize(("text", "route"), [(kernel[0], kernel[2]) for kernel in KERNELS])
def test_structure_is_recognised(mfgflow, text, route):
    script = (
        f"let d = 100; solve(game(#{{ initial: gaussian(zeros(d), 1), running: kernel(|x, y| {text}) }}));"
    )
    assert route in mfgflow("check", mfgflow.script(script)).stdout


def test_potentials_moments_and_densities(mfgflow):
    rng = np.random.default_rng(1)
    crowd, at = (rng.standard_normal((count, 2)).astype(np.float32) * [1, 3] for count in (500, 40))
    crowd, at = crowd.astype(np.float32).astype(float), at.astype(np.float32).astype(float)

    def estimate(x, width):
        return np.exp(-norm2((x[:, None] - crowd) / width) / 2).mean(1) / (2 * np.pi * np.prod(width))

    cases = {
        "potential(|x, t| t * norm(x) ** 1.5) - potential(|x| max(x[0], x[1])) / 4": lambda x: (
            0.25 * norm2(x) ** 0.75 - x.max(1) / 4
        ),
        "2 * moments(|y| [y[0], norm2(y)], |x, m| sin(x[0] - m[0]) * m[1])": lambda x: (
            2 * np.sin(x[:, 0] - crowd[:, 0].mean()) * norm2(crowd).mean()
        ),
        "moments(|y, t| t * y[1] ** 2, |x, m| m * x[1])": lambda x: (
            0.25 * (crowd[:, 1] ** 2).mean() * x[:, 1]
        ),
        "density(|x, p| x[0] * p ** 2, #{ bandwidth: 0.4 })": lambda x: (
            x[:, 0] * estimate(x, [0.4, 0.4]) ** 2
        ),
        'density(|x, p| ln(p), #{ bandwidth: "scott" })': lambda x: np.log(
            estimate(x, crowd.std(0) * 500 ** (-1 / 6))
        ),
    }
    for (text, plain), found in zip(cases.items(), evaluated(mfgflow, list(cases), at, crowd), strict=True):
        assert_close(found, plain_sums(plain, at), text)


# With r = 3, and v = [3, 4].
TRAPS = {
    "-r ** 2": -9,
    "exp(-r ** 2 / 9)": np.exp(-1),
    "-2 ** 2 + 0 * r": -4,
    "-2.0 ** 2 * r": -12,
    "(-r) ** 2": 9,
    "1 -r ** 2": -8,
    "2 ** -r ** 2": 2.0**-9,
    "18 / -r ** 2": -2,
    "-v[1] ** 2 ** -1": -2,
    "-norm(v) ** 2": -25,
    "-(r + 1) ** 2": -16,
    "-v.len() ** 2": -4,
    "1 / 2 * r": 1.5,
    "{ let half = 1; half /= 2; half * r }": 1.5,
    "r ** (1 / 2)": np.sqrt(3),
    "2 ** -1 + 10 ** 20 / 10 ** 20": 1.5,
    "v[4 / 4]": 4,
    "log(r)": np.log(3),
    "log(100) + log(100.0) + log10(100)": 2 * np.log(100) + 2,
    "sqrt(4) + exp(0) + max(1, 2.5)": 5.5,
    "dot(v, [1, 2] + [10, 20])": 121,
    "{ let w = [1, 2]; w += v; w *= 2; sum(w) }": 20,
    "sum(dot([[1, 2], [0, 1]], v))": 15,
    "select((r > 2) & !(r >= 4), 1, 0) + select(r == 3, 10, 0)": 11,
}


def test_traps_give_the_mathematicians_value_in_constants_and_in_formulas(mfgflow):
    lines = []
    for index, text in enumerate(TRAPS):
        lines.append(f'{{ let v = [3.0, 4.0]; let r = v[0]; save("constant{index}", {text}); }}')
        lines.append(f'save("formula{index}", value(potential(|v| {{ let r = v[0]; {text} }}), [[3, 4]]));')
    with h5py.File(mfgflow.run("\n".join(lines)).folder / "run.h5") as run:
        for index, (text, truth) in enumerate(TRAPS.items()):
            assert run[f"arrays/constant{index}"][()] == pytest.approx(truth, rel=1e-5), text
            assert run[f"arrays/formula{index}"][0] == pytest.approx(truth, rel=1e-5), text


def test_a_closure_keeps_the_values_that_it_was_made_with(mfgflow):
    script = """
        let total = 0 * potential(|x| 0);
        let centre = 0;
        for k in 1..=3 { centre = k; total += potential(|x| centre * x[0] + k); }
        save("value", value(total, [[10]]));
    """
    with h5py.File(mfgflow.run(script).folder / "run.h5") as run:
        assert run["arrays/value"][0] == 66


@pytest.mark.parametrize(
    ("formula", "remedy"),
    [
        ("x[0] ^ 2", "**"),
        ("2 ^ 3", "**"),
        ("if x[0] > 0 { 1 } else { 0 }", "select"),
        ("if x > 0 { 1 } else { 0 }", "bool"),
        ("select(x[0] > 0 && x[1] > 0, 1, 0)", "`&`"),
        ("switch x[0] { 0 => 1, _ => 2 }", "select"),
        ("#{ width: 1 }.widht * x[0]", "widht"),
        ("x[2]", "dimension 2"),
        ("norm2(x - [1, 2, 3])", "2 and 3"),
        ("{ let s = x[0]; for i in 0..600000 { s = sin(cos(s)); } s }", "1000000"),
    ],
)
def test_refusals_show_the_line_and_the_remedy(mfgflow, formula, remedy):
    script = f"// A game.\nlet cost = potential(|x| {formula});\n"
    script += "solve(game(#{ initial: gaussian([0, 0], 1), running: cost }));"
    done = mfgflow.run(script, status=2)
    assert "game.rhai:2" in done.stderr
    assert remedy in done.stderr
    assert not done.folder.exists()
