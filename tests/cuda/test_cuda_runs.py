"""Whole runs on the CUDA path: they agree with the CPU, repeat, and keep their arrays on the device."""

import h5py
import image_data
import numpy as np
import pytest
from conftest import SCRIPTS
from hard_games import WALL
from machine import Machine

FLOW = "flow: #{ hidden: [16, 16], optimiser: optimiser, batch: 64, updates: 20 * length }"
NONPOTENTIAL = """#{
    initial: gaussian([0.0, 1.0], [0.02, 0.1]),
    running: 10 * kernel(|x, y| exp(x[1] - y[1])),
    terminal: potential(|x| (x[1] + 1.0) ** 2),
}"""
CROWD = """#{
    initial: mixture([gaussian([-1.0, 0.0], 0.1), uniform([0.0, 0.0], [1.0, 1.0])]),
    running: density(|x, p| p, #{ bandwidth: 0.3 }) + kernel(|x, y| 0.3 * sin(x[0] * y[1] + x[1])),
    terminal: moments(|y| y, |x, m| norm2(x + m)),
}"""
SIDES = 'let source = samples("source.npy"); let target = samples("target.npy");'
TRANSPORT = """#{
    initial: source,
    terminal: 10 * kl(target, #{ hidden: [16, 16], optimiser: optimiser%s }),
}"""
WEIGHTED = 'samples(load("source.npy"), #{ mass: zeros(400).map(|zero, i| 1 + i % 3) })'
CLASSIFIER = ', estimator: "classifier", batch: 64, first_updates: 10 * length, refresh_updates: 2'

# A game, and the options of its solve. `length` multiplies every inner loop.
RUNS = {
    "nonpotential": (NONPOTENTIAL, "updates: 8 * length"),
    "explicit": (NONPOTENTIAL, 'update: "gradient", quadrature: "left", updates: 10 * length, batch: 100'),
    "fictitious": (NONPOTENTIAL, 'update: "fictitious", updates: 3 * length, response_steps: 3 * length'),
    "crowd": (CROWD, "updates: 3 * length"),
    "fitted": (CROWD.replace(", #{ bandwidth: 0.3 }", ""), "updates: 3 * length"),
    "transport": (TRANSPORT % "", "updates: 15 * length, batch: 64"),
    "mirrored": (
        (TRANSPORT % "").replace("10 *", "5000 *").replace("source", WEIGHTED),
        "updates: 6 * length, batch: 64, turn_frame: true, early_stopping: false",
    ),
    "classifier": (
        TRANSPORT % CLASSIFIER,
        'updates: 20 * length, batch: 64, start: "lines", start_updates: 10',
    ),
}


@pytest.fixture(autouse=True)
def sides(tmp_path):
    """Small sets of points keep a transport's closing measures small too."""
    random = np.random.default_rng(0)
    np.save(tmp_path / "source.npy", random.normal(size=(400, 2)))
    np.save(tmp_path / "target.npy", random.uniform(-3, 3, size=(400, 2)))


def solve(machine, name, out, *options, more="", status=0):
    game, settings = RUNS[name]
    (machine.folder / "game.rhai").write_text(
        f'let length = param("length", 1); let optimiser = param("optimiser", "soap"); {SIDES}'
        f"solve(game({game}), #{{ particles: 150, steps: 4, epochs: 2, tolerance: 0, {settings}, {FLOW}"
        f"{more} }});"
    )
    return machine.run("run", "game.rhai", "--out", out, *options, status=status)


def results(folder):
    with h5py.File(folder / "run.h5") as run:
        return {name: run[name][:] for name in ("particles", "rollout", "metrics/flow_loss")}


def largest_gap(found, truth):
    return np.abs(found - truth).max() / np.abs(truth).max()


def assert_all_agree(found, truth):
    gaps = {array: largest_gap(found[array], truth[array]) for array in truth}
    assert all(gap < 1e-3 for gap in gaps.values()), gaps


@pytest.mark.parametrize("name", RUNS)
def test_a_run_agrees_with_the_cpu(tmp_path, name):
    machine = Machine.best(tmp_path)
    for device in ("cpu", "cuda"):
        # SOAP's eigenvectors magnify rounding, so that two runs of it part after the first epoch.
        solve(machine, name, device, "--device", device, "--set", "optimiser=adam")
    with h5py.File(tmp_path / "cuda/run.h5") as run:
        assert run.attrs["device"].startswith("cuda:0")
    found, truth = results(tmp_path / "cuda"), results(tmp_path / "cpu")
    assert np.abs(truth["particles"][:, -1] - truth["particles"][:, 0]).max() > 0.5
    assert_all_agree(found, truth)


def test_training_beside_the_particles_agrees_with_the_cpu(tmp_path):
    small = 'particles: 32, steps: 40, flow: #{ hidden: [8], optimiser: "adam", batch: 16 }'
    (tmp_path / "game.rhai").write_text(WALL.replace("particles: 512, steps: 80", small))
    for device in ("cpu", "cuda"):
        done = Machine.best(tmp_path).run("run", "game.rhai", "--out", device, "--device", device)
        assert "beside the particles" in done.stderr
    assert_all_agree(results(tmp_path / "cuda"), results(tmp_path / "cpu"))


NOISY = {
    "linear": "noise: [0, 0.3], controls: 1, dynamics: |x, u| [x[1], u[0] + average(|y, v| v[0]) / 4]",
    "curved": "noise: |x| 0.3 + tanh(x) / 9, effort: |x, u| sum(cosh(u)), running: density(|x, p| p)",
    "limited": "noise: 0.4, control_limit: 1, dynamics: |x, u| u + average(|y| (y - x) / (1 + norm2(y - x)))",
    "walls": "noise: 0.4, domain: walls([-2, -3], [1.5, ()]), running: density(|x, p| p / 9)",
    "torus": "noise: 0.4, domain: torus([-4, ()], [6, ()]), running: potential(|x| cos(PI() * x[0] / 5))",
    "social": 'noise: 0.4, objective: "social", dynamics: |x, u| u + x * average(|y| y[0]) / 4',
}


@pytest.mark.parametrize(
    ("name", "slopes"), [*((name, "full") for name in [*NOISY, "bridge"]), ("bridge", "diagonal")]
)
def test_a_feedback_policy_agrees_with_the_cpus(tmp_path, name, slopes):
    machine = Machine.best(tmp_path)
    bridge = 'noise: 0.5, terminal: 9 * kl(uniform([1, 1], [2, 3]), #{ hidden: [8], optimiser: "adam" })'
    keys = f"{NOISY[name]}, terminal: potential(|x| norm2(x - 1))" if name in NOISY else bridge
    (tmp_path / "game.rhai").write_text(f"""solve(game(#{{ initial: gaussian([0, 0], 0.2), {keys} }}), #{{
        particles: 64, steps: 4, epochs: 1, updates: 3, explore: false, slopes: "{slopes}",
        flow: #{{ hidden: [8], optimiser: "adam", batch: 32, updates: 9 }},
    }});""")
    for device in ("cpu", "cuda"):
        machine.run("run", "game.rhai", "--out", device, "--device", device)
    found, truth = results(tmp_path / "cuda"), results(tmp_path / "cpu")
    assert np.abs((truth["rollout"][:, -1] - truth["rollout"][:, 0]).mean(0)).max() > 0.1
    assert largest_gap(found["rollout"], truth["rollout"]) < 1e-3


def test_two_populations_agree_with_the_cpus(tmp_path):
    machine = Machine.best(tmp_path)
    (tmp_path / "game.rhai").write_text("""solve(#{
        a: game(#{ initial: gaussian([0, 0], 0.2), noise: 0.3, dynamics: |x, u| u + average("b", |y| y[0]) }),
        b: game(#{ initial: gaussian([1], 0.2),
            terminal: potential(|x| average("a", |y| abs(x[0] - y[1]))) }),
    }, #{ particles: 64, steps: 4, epochs: 1, updates: 3, explore: false,
        flow: #{ hidden: [8], optimiser: "adam", batch: 32, updates: 9 } });""")
    for device in ("cpu", "cuda"):
        machine.run("run", "game.rhai", "--out", device, "--device", device)
    for name in "ab":
        found, truth = (results(tmp_path / device / "populations" / name) for device in ("cuda", "cpu"))
        assert np.abs((truth["rollout"][:, -1] - truth["rollout"][:, 0]).mean(0)).max() > 0.1
        assert largest_gap(found["rollout"], truth["rollout"]) < 1e-3


@pytest.mark.parametrize("method", ["stochastic_interpolant", "ot_cfm"])
def test_a_baseline_agrees_with_the_cpu(tmp_path, method):
    options = "#{ epochs: 1, particles: 150, steps: 4, flow: #{ hidden: [16], batch: 32, updates: 20 } }"
    script = f'{SIDES}baseline("{method}", source, target, {options});'
    (tmp_path / "baseline.rhai").write_text(script)
    rollouts = []
    for device in ("cuda", "cpu"):
        Machine.best(tmp_path).run("run", "baseline.rhai", "--out", device, "--device", device)
        with h5py.File(tmp_path / device / "run.h5") as run:
            rollouts.append(run["rollout"][:])
    assert largest_gap(*rollouts) < 1e-3


def test_a_run_repeats_bit_for_bit_in_any_order_of_threads(tmp_path):
    for seed in (1, 2):
        solve(Machine.best(tmp_path).having(STAND_IN_SEED=seed), "transport", seed, "--device", "cuda")
    np.testing.assert_equal(results(tmp_path / "1"), results(tmp_path / "2"))


@pytest.mark.parametrize("precision", ["tf32", "bf16"])
def test_reduced_precision_changes_the_field_a_little(tmp_path, precision):
    for each in ("f32", precision):
        options = ("--device", "cuda", "--precision", each, "--set", "optimiser=adam")
        solve(Machine.emulated(tmp_path), "nonpotential", each, *options)
    assert 0 < largest_gap(*(results(tmp_path / each)["rollout"] for each in (precision, "f32"))) < 0.02


@pytest.mark.parametrize("trained_on", ["cpu", "cuda"])
def test_a_model_serves_on_the_other_device(tmp_path, trained_on):
    machine = Machine.best(tmp_path)
    solve(machine, "nonpotential", "run", "--device", trained_on)
    rollout = results(tmp_path / "run")["rollout"]
    np.save(tmp_path / "starts.npy", rollout[:, 0])
    other = "cuda" if trained_on == "cpu" else "cpu"
    machine.run("apply", "run", "--input", "starts.npy", "--output", "ends.npy", "--device", other)
    assert largest_gap(np.load(tmp_path / "ends.npy"), rollout[:, -1]) < 1e-4


@pytest.mark.parametrize("name", [name for name in RUNS if name not in ("fitted", "mirrored")])
def test_inner_loops_allocate_nothing_and_copy_no_array(tmp_path, name):
    machine = Machine.emulated(tmp_path)
    # The script stops before the closing checks, whose work depends on what they find.
    more = """, epoch: |e| {
        e.resample(); e.estimate_costs(); e.move_particles(); e.match_flow();
        if e.number == 2 { throw "enough"; }
    }"""
    short, long = (
        solve(machine, name, n, "--device", "cuda", "--set", f"length={n}", more=more, status=2).counts
        for n in (1, 2)
    )
    assert long["launches"] > 1.2 * short["launches"]
    for event in ("allocations", "modules", "uploads", "bytes uploaded", "array downloads", "waits"):
        assert long[event] == short[event] > 0, event
    assert long["frees"] == long["allocations"]


@pytest.mark.parametrize(("precision", "kind"), [("auto", "tf32"), ("bf16", "bf16")])
def test_an_image_jobs_convolutions_are_aligned_products_on_tensor_cores(tmp_path, precision, kind):
    """The velocity field's time channel makes every one of its widths odd."""
    image_data.shoes(tmp_path / "data/shoes")
    command = (
        "run",
        SCRIPTS / "shoes.rhai",
        "--set",
        "preset=tiny",
        "--device",
        "cuda",
        "--precision",
        precision,
    )
    counts = Machine.emulated(tmp_path).dry().having(STAND_IN_DRY=2).run(*command).counts
    products = [event.split()[1:] for event in counts if event.startswith("product ")]
    # Winograd's come sixteen at a time.
    staged = [(found, is_aligned) for found, _, _, _, batch, _, is_aligned in products if batch == "16"]
    assert len(staged) > 20 and set(staged) >= {(kind, "1")}
    assert {is_aligned for found, is_aligned in staged if found == kind} == {"1"}
    assert any(found == "f32" for found, *_ in products)
