"""What newcomers type by mistake is refused with its line and the right spelling, or works as they meant."""

import h5py
import numpy as np
import pytest

pytestmark = pytest.mark.quick

START = "initial: gaussian([0, 1], 0.1)"


def terminal(cost):
    return f"solve(game(#{{ {START}, terminal: {cost} }}));"


def potential(formula):
    return terminal(f"potential(|x| {formula})")


def moving(keys, options=""):
    return f"solve(game(#{{ {START}, {keys}, terminal: potential(|x| norm2(x)) }}), #{{ {options} }});"


def together(keys):
    return f"solve(#{{ a: game(#{{ {START}, {keys} }}), b: game(#{{ initial: gaussian([0], 1) }}) }});"


MISTAKES = [
    # Habits from other languages.
    (f"game({{ {START} }});", "`#{ name: value"),
    ("game(initial = gaussian([0], 1));", "`#{ name: value"),
    ("game(#{ initial = gaussian([0], 1) });", "`#{ name: value"),
    ("# a comment", "begins with `//`"),
    ("% a comment", "begins with `//`"),
    ("let a = 1\nlet b = 2;", "before this line needs a `;`"),
    ("let var = 0.1;", "choose another name"),
    ("let a = [1, 2; 3, 4];", "`[[1, 2], [3, 4]]`"),
    ("param('weight', 2);", "double quotes"),
    ("for i in range(3) { }", "`for i in 0..n"),
    ("for i in 0..(5 / 2) { }", "`a.to_int()`"),
    ("normal([0], 1);", "`gaussian(mean, variances)`"),
    ("let a = True;", "lower case"),
    (terminal("potential(x => norm2(x))"), "`|x| …`"),
    (terminal("potential(lambda x: norm2(x))"), "`|x| …`"),
    (potential("x(1)"), "`x[i]`"),
    (potential("x.x"), "`x[0]`, `x[1]`"),
    (potential("x[0.0]"), "without a decimal point"),
    (potential("norm2(x[0:1])"), "`x.extract(0..2)`"),
    (potential("norm2(x[0..1])"), "`x.extract(0..2)`"),
    (potential("np.exp(x[0])"), "no prefix"),
    (potential("x[0] > 0 ? x[0] : 0"), "`select(condition, a, b)`"),
    (potential("select(x[0] > 0 and x[1] > 0, x[0], 0)"), "`&` and `|`"),
    (potential("sum(x .* x)"), "without a dot"),
    (potential("x @ x"), "`dot(matrix, vector)`"),
    (potential("norm2(x - (1, 2))"), "square brackets"),
    # Mathematics as it is printed.
    (potential("2x[0]"), "needs its `*`"),
    (potential("2(x[0] + 1)"), "needs its `*`"),
    (potential(".5 * x[0]"), "`0.5`"),
    (potential("x[0] − 1"), "ASCII"),
    (potential("e ** x[0]"), "`exp(a)`"),
    (potential("PI * x[0]"), "`PI()`"),
    (potential("(x[0] + 1"), "not closed"),
    (potential("asinh(x[0])"), "formulas do not have"),
    (potential("arctan(x[0])"), "`atan`"),
    (potential("mod(x[0], 2)"), "`a % b`"),
    (potential("select(0 < x[0] < 1, x[0], 0)"), "do not chain"),
    ("let a = 0 < 0.5 < 1;", "do not chain"),
    # The wrong idea of a game.
    (terminal("potential(norm2(x))"), "`potential(|x| norm2(x))`"),
    (terminal("potential(|x, y| norm2(x - y))"), "use `kernel(|x, y| …)`"),
    (terminal("moments(|x, m| norm2(x - m))"), "`moments(|y| …, |x, m| …)`"),
    (terminal("gaussian([0, 0], 1)"), "`kl(target)`"),
    (terminal("[potential(|x| x[0]), potential(|x| x[1])]"), "join couplings with `+`"),
    (terminal("potential(|x| x[0]) * potential(|x| x[1])"), "inside one closure"),
    (potential("x[0] * t"), "`|x, t| …`"),
    (potential("norm2(x - mean(x))"), "`average(|y| y"),
    (potential("{ let a = norm2(x); }"), "gives no value"),
    ("let f = |x| x[0]; " + potential("f(x)"), "`f.call(…)`"),
    ("gaussian([0, 0]);", "`gaussian(mean, variances)`"),
    (f"game(#{{ {START}, sigma: 0.1 }});", "`noise`"),
    # Motions that cannot be.
    (moving("horizon: 0"), "`horizon`"),
    (moving("noise: -0.1"), "give 0 or more"),
    (moving("noise: [0.1, -0.1]"), "give 0 or more"),
    (moving("noise: |x| -1 - norm2(x)"), "`noise` is negative"),
    (moving("noise: [1, 1, 1]"), "one for each coordinate"),
    (moving("noise: [[1, 0], [0, 1]]"), "not a matrix"),
    (moving("dynamics: |x, u| [u[0]]"), "the drift has the length 1"),
    (moving("controls: 1"), "give the drift"),
    (moving("dynamics: |x, u| ln(x) + u"), "`dynamics` is not finite"),
    (moving("effort: |x, u| (norm2(u) - 1) ** 2"), "`effort` is not convex"),
    (moving("effort: |x, u| u[0] ** 2 + u[1]"), "`effort` has no minimum"),
    (moving("effort: |x, u| sum(exp(u))"), "`effort` has no minimum"),
    (moving("control_limit: [1, -1]"), "low below high"),
    (moving("noise: 1", "anderson: 0"), "leave it out"),
    ("let a = average(|y| y);", "closure"),
    # Domains, planners and populations.
    (moving("domain: [0, 1]"), "`walls(low, high)`"),
    (moving("domain: walls(1, 0)"), "below its high one"),
    (moving("domain: torus([0, 0], [1, ()])"), "`()` for both"),
    (moving("domain: walls([0, 0, 0], 1)"), "one for each coordinate"),
    (moving("domain: walls(0, 2)"), "narrow `initial`, or widen `domain`"),
    (moving("domain: torus(0, 9), running: kl(gaussian([0, 0], 1))"), "`density_at`"),
    (moving("periodic: true"), "domain: torus"),
    (moving('objective: "planner"'), "social"),
    (moving('objective: "social", effort: |x, u| norm2(u) * density_at(x)'), "`average` a kernel"),
    (moving('objective: "social", running: potential(|x| density_at(-x))'), "a player's own state"),
    (moving('objective: "social", running: potential(|x| dot(x, average(|y, v| v)))'), "in `effort`"),
    (potential('density_at("prey", x)'), "solve them together"),
    (together('terminal: potential(|x| average("c", |y| y[0]))'), "give one of: a, b"),
    (together('terminal: potential(|x| density_at("b", x))'), "a point of 1 coordinates"),
    (together("horizon: 2"), "the same `horizon`"),
    (f"solve(#{{ a: game(#{{ {START} }}), epochs: 3 }});", "population `epochs`"),
    (f'solve(#{{ "../a": game(#{{ {START} }}) }});', "cannot name a population"),
]


@pytest.mark.parametrize(("script", "remedy"), MISTAKES)
def test_a_mistake_is_refused_with_its_line_and_remedy(mfgflow, script, remedy):
    message = mfgflow("check", mfgflow.script("\n" + script), status=2).stderr
    assert remedy in message.split("-->")[0]
    assert f"game.rhai:{2 + script.count(chr(10))}\n" in message


def test_a_game_that_is_never_solved_and_a_cost_that_moves_nobody_are_warned_of(mfgflow):
    def log(script):
        return mfgflow("check", mfgflow.script(script)).stderr

    assert "never solves it" in log(f"let g = game(#{{ {START} }});")
    assert "moves no player" in log(potential("select(norm(x) < 1, 100, 0)"))
    assert "moves no player" in log(terminal("kernel(|x, y| norm2(y))"))
    assert "WARN" not in log(potential("x[0]"))


def test_what_newcomers_expect_to_work_does(mfgflow):
    run = mfgflow.run("""
        let cost = 0;
        for i in 0..2 { cost += potential(|x| pow(x[i], 3) + cosh(x[i])); }
        let twice = |a| 2 * a;
        cost += potential(|x, s| tan(x[0]) + twice.call(sinh(x[1])) + sum(clamp(x.extract(0..1), 0, 1)) * s);
        let at = [[0.5, -1.0], [-0.3, 2.0], [1.2, 0.1]];
        save("value", value(cost, at, at, 0.5));
        save("gradient", gradient(cost, at, at, 0.5));
    """)
    x = np.array([[0.5, -1.0], [-0.3, 2.0], [1.2, 0.1]])
    a, b = x.T
    value = (x**3 + np.cosh(x)).sum(axis=1) + np.tan(a) + 2 * np.sinh(b) + a.clip(0, 1) / 2
    own = np.stack([np.cos(a) ** -2 + ((a > 0) & (a < 1)) / 2, 2 * np.cosh(b)], axis=1)
    with h5py.File(run.folder / "run.h5") as file:
        np.testing.assert_allclose(file["arrays/value"], value, rtol=1e-5)
        np.testing.assert_allclose(file["arrays/gradient"], 3 * x**2 + np.sinh(x) + own, rtol=1e-5)


def test_a_horizon_solves_the_interbank_game(mfgflow):
    """With y = x − m, banks pay ε y²/2 until T and c y²/2 then. So y″ = εy, and y′(T) = −c y(T)."""
    horizon, epsilon, c = 2.0, 0.8, 0.5
    run = mfgflow.run(f"""
        let deviation = moments(|y| y[0], |x, m| (m - x[0]) ** 2 / 2);
        let banks = game(#{{
            initial: gaussian([1], 1), horizon: {horizon},
            running: {epsilon} * deviation, terminal: {c} * deviation,
        }});
        solve(banks, #{{ particles: 256, steps: 40, epochs: 1, flow: #{{ updates: 50 }} }});
    """)
    with h5py.File(run.folder / "run.h5") as file:
        paths, left = file["particles"][:, :, 0], horizon - file["time"][:]
        cost, variance = file["certificate/cost"][()], file["rollout"][:, 0].var()
    rate = np.sqrt(epsilon)
    shape = np.cosh(rate * left) + c / rate * np.sinh(rate * left)
    mean = paths[:, 0].mean()
    np.testing.assert_allclose(paths, mean + (paths[:, :1] - mean) * shape / shape[0], atol=1e-3)
    slope = rate * np.sinh(rate * horizon) + c * np.cosh(rate * horizon)
    assert cost == pytest.approx(variance * slope / shape[0] / 2, rel=0.01)
