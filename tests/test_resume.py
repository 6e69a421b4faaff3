"""Checkpoints, signals, the folder's lock and --resume. The truth is always an uninterrupted run.

MFGFLOW_TEST_KILLS sets how often each kind of run is killed.
"""

import json
import os
import random
import resource
import shutil
import signal
import socket
import subprocess
import time

import image_data
import numpy as np
import pytest
from conftest import BINARY, cannot_run
from hard_games import WALL
from interruption import (
    EAGER,
    KERNEL,
    SOLVE,
    assert_same_bits,
    attempts,
    attributes,
    checkpoints,
    datasets,
    snapshot,
    start,
    wait_for,
)

KILLS = int(os.environ.get("MFGFLOW_TEST_KILLS", "5"))

TRANSPORT = """
let transport = game(#{
    initial: gaussian([0.0, 0.0], 1.0),
    running: RUNNING,
    terminal: 5 * kl(checkerboard(), #{ hidden: [8], KL }),
});
solve(transport, #{
    particles: 64, batch: 32, steps: 4, epochs: 2, updates: 6, OPTIONS
    flow: #{ hidden: [8], updates: 6, batch: 32 },
});
"""


def transport(kl="", options="", running=None):
    text = TRANSPORT.replace("KL", kl).replace("OPTIONS", options)
    return text.replace("RUNNING", running) if running else text.replace("running: RUNNING,", "")


CHAIN = (
    KERNEL
    + """
let first = solve(chase, options + #{ name: "first", save_as: param("save_as", "f32") });
save("ends", first.population(1));
let onward = game(#{ initial: samples(first.population(1)), terminal: potential(|x| norm2(x) ** 2) });
let second = solve(onward, options + #{ name: "second", epochs: 2 });
save("costs", [first.cost, first.residual, second.cost]);
"""
)
CLOSURE = (
    KERNEL
    + """
let memory = #{ count: 0, residuals: [], note: "", population: () };
solve(chase, options + #{ name: "own", epoch: |e| {
    e.resample();
    e.estimate_costs();
    e.move_particles(2 + memory.count);
    e.match_flow();
    memory.count += 1;
    memory.residuals.push(e.residual());
    if e.number == 1 { memory.population = e.population(1); memory.note = "kept"; }
    save(`draw${e.number}`, sample(gaussian([0.0], 1.0), 3));
}});
save(memory.note, memory.population);
save("residuals", memory.residuals);
save("after", sample(gaussian([0.0], 1.0), 3));
solve(chase, options + #{ epochs: 1 });
"""
)
CLASSIFIER = 'estimator: "classifier", first_updates: 4, refresh_updates: 2, batch: 32'
BASELINE = """
baseline("METHOD", gaussian([0.0, 0.0], 1.0), checkerboard(), #{
    particles: 64, steps: 4, epochs: 4, flow: #{ hidden: [8], updates: 8, batch: 32 },
});
"""
# A set of 300 points is cross-validated, and one of 45,000 is judged by its own tenth.
STOPPED = """
let points = samples(sample(checkerboard(), COUNT), #{ mass: MASS });
let goal = gaussian([1.0, 0.0], [[1.0, 0.9], [0.9, 1.0]]);
solve(game(#{ initial: points, terminal: transport_weight(points, goal) * kl(goal, #{ hidden: [8] }) }), #{
    particles: 64, batch: 32, steps: 4, epochs: 5, updates: 4, turn_frame: true,
    flow: #{ hidden: [8], updates: 4, batch: 32 },
});
"""
NOISY = """
solve(game(#{ initial: gaussian([0.3, 0.0], 0.2), noise: 0.5, horizon: 1.5, KEYS }), #{
    particles: 64, steps: 4, epochs: 3, updates: 3, flow: #{ hidden: [8], updates: 12, batch: 32 },
});
"""
WELLS = "terminal: potential(|x| (x[0] ** 2 - 1) ** 2)"
POPULATIONS = """
solve(#{
    a: game(#{
        initial: uniform([0, 0], [1, 1]), noise: 0.5, domain: walls(0, 1), objective: "social",
        dynamics: |x, u| u + average("b", |y, v| v[0]) + average(|y| y) / 4,
        running: density(|x, p| p) + potential(|x| density_at("b", [x[0]])),
    }),
    b: game(#{
        initial: gaussian([0.5], 0.1), noise: 0.2, domain: torus(0, 1),
        terminal: potential(|x| average("a", |y| cos(2 * PI() * (x[0] - y[1])))),
    }),
}, #{ particles: 64, steps: 4, epochs: 3, updates: 3, flow: #{ hidden: [8], updates: 12, batch: 32 } });
"""
KINDS = {
    "populations": POPULATIONS,
    "noisy": NOISY.replace("KEYS", f"running: density(|x, p| p), {WELLS}"),
    "steered": NOISY.replace(
        "KEYS", f"dynamics: |x, u| u / (1 + density_at(x)) + average(|y, v| sin(y - x) + v / 4), {WELLS}"
    ),
    "noisy-bridge": NOISY.replace("KEYS", "terminal: 50 * kl(checkerboard(), #{ hidden: [8] })"),
    "diagonal-bridge": NOISY.replace(
        "KEYS", "terminal: 50 * kl(gaussian([1, 1], 1), #{ hidden: [8] })"
    ).replace("steps: 4", 'steps: 4, slopes: "diagonal"'),
    "folds": STOPPED.replace("COUNT", "300").replace("MASS", "zeros(300).map(|zero, i| 1 + i % 2)"),
    "stopped": STOPPED.replace("COUNT", "45000").replace("MASS", "()"),
    "kernel": SOLVE,
    "batches": KERNEL + "solve(chase, options + #{ batch: 16 });",
    "gradient": KERNEL + 'solve(chase, options + #{ update: "gradient", refresh_every: 4 });',
    "fictitious": KERNEL + 'solve(chase, options + #{ update: "fictitious" });',
    "stiff": SOLVE.replace('"weight", 2.0', '"weight", 200.0'),
    "fitted": SOLVE.replace("kernel(|x, y| exp(-norm2(x - y)))", "density(|x, p| p)"),
    "transport": transport(),
    "crowded": transport(running="density(|x, p| p, #{ bandwidth: 0.5 })"),
    "classifier": transport(CLASSIFIER, 'start: "lines", start_updates: 5, refresh_every: 2,'),
    "reflow": BASELINE.replace("METHOD", "rectified_flow"),
    "bridge": BASELINE.replace("METHOD", "sb_cfm"),
    "chain": CHAIN,
    "closure": CLOSURE,
}


def resuming(mfgflow, script, *more):
    return ("run", mfgflow.script(script), "--out", mfgflow.folder / "out", "--resume", *more)


def kill_at_random(mfgflow, arguments, seed):
    """Kills runs KILLS times in all, up to five times each, and compares each ending."""
    chance, out, reference = random.Random(seed), mfgflow.folder / "out", mfgflow.folder / "reference"
    mfgflow(*arguments, "--out", reference)
    began = time.time()
    mfgflow(*arguments, *EAGER)
    length, kills = max(path.stat().st_mtime for path in out.rglob("*.ckpt")) - began, 0
    while kills < KILLS:
        shutil.rmtree(out)
        status, enough = None, min(kills + 5, KILLS)
        while status != 0 and kills < enough:
            with start(mfgflow, *arguments, *EAGER) as process:
                # The first line says that the run's folder is about to be opened.
                process.stderr.readline()
                time.sleep(chance.uniform(0, length / 2))
                process.kill()
                errors, status = process.stderr.read(), process.wait()
            assert status in (0, -signal.SIGKILL) and "damaged" not in errors, errors
            kills += status != 0
            if (out / "run.h5").exists():
                assert attributes(out)["status"] in ("running", "finished", "converged")
                datasets(out)
        mfgflow(*arguments)
        assert_same_bits(out, reference)
        assert len(attempts(out)) == 1 or not list(out.rglob("*.partial"))


@pytest.mark.quick
@pytest.mark.parametrize("kind", ["kernel", "transport", "chain"])
def test_a_run_killed_at_random_moments_stays_readable_and_ends_with_the_same_bits(mfgflow, kind):
    kill_at_random(mfgflow, resuming(mfgflow, KINDS[kind]), seed=kind)


def test_an_image_pipeline_killed_at_random_moments_does_too(mfgflow):
    image_data.celeba(mfgflow.folder / "data" / "celeba")
    kill_at_random(mfgflow, resuming(mfgflow, "celeba.rhai", "--set", "preset=tiny"), seed="images")


def interrupt(mfgflow, arguments, number=signal.SIGTERM, stage=".", after=2):
    """Signals a run once the stage has written `after` more checkpoints. Returns its exit status."""
    folder = mfgflow.folder / "out" / stage

    def newest():
        return max((int(path.stem) for path in checkpoints(folder)), default=0)

    wanted = newest() + after
    with start(mfgflow, *arguments, *EAGER) as process:
        wait_for(lambda: newest() >= wanted or process.poll() is not None, "a checkpoint", pause=0.0005)
        process.send_signal(number)
        errors = process.stderr.read()
    assert process.returncode in (0, 75), errors
    return process.returncode


@pytest.mark.quick
@pytest.mark.parametrize("kind", KINDS)
def test_every_method_goes_on_from_wherever_it_was_stopped(mfgflow, kind):
    reference = mfgflow.run(KINDS[kind]).folder
    arguments = resuming(mfgflow, KINDS[kind])
    stages = {"chain": ["stages/first"] * 3 + ["stages/second"], "closure": ["stages/own"] * 2}.get(kind, [])
    stops = 0
    while interrupt(mfgflow, arguments, stage=stages.pop(0) if stages else ".", after=1) == 75:
        stops += 1
        assert stops < 200
    assert stops > 0
    assert_same_bits(mfgflow.folder / "out", reference)


def test_a_field_goes_on_from_its_training_beside_the_particles(mfgflow):
    """At so low a rate it loses players for certain."""
    script = WALL.replace("epochs: 1", "epochs: 1, flow: #{ hidden: [128, 128], rate: 1e-5 }")
    reference, arguments = mfgflow.run(script).folder, resuming(mfgflow, script)
    with start(mfgflow, *arguments) as process:
        assert any("beside the particles" in line for line in process.stderr)
        process.terminate()
        process.stderr.read()
    assert process.returncode == 75
    mfgflow(*arguments)
    assert_same_bits(mfgflow.folder / "out", reference)


LONG = ("--set", "epochs=12")


@pytest.mark.parametrize("name", ["SIGTERM", "SIGINT", "SIGUSR1", "SIGUSR2"])
def test_a_signal_writes_a_checkpoint_and_gives_status_75(mfgflow, name):
    out = mfgflow.folder / "out"
    with start(mfgflow, *resuming(mfgflow, SOLVE, "--set", "epochs=99999", "--threads", "1")) as process:
        wait_for((out / "epochs" / "000001.h5").exists, "an epoch")
        assert checkpoints(out) == []
        process.send_signal(signal.Signals[name])
        assert "--resume" in process.stderr.read()
    assert process.returncode == 75
    assert attributes(out)["status"] == "interrupted"
    assert len(checkpoints(out)) == 1


def test_a_signal_stops_a_script_that_loops_for_ever(mfgflow):
    with start(
        mfgflow, *resuming(mfgflow, SOLVE + "if solve(chase, options + #{ name: `a` }).cost > -1 { loop {} }")
    ) as process:
        wait_for((mfgflow.folder / "out/stages/a/velocity.safetensors").exists, "the solves")
        process.terminate()
        assert process.wait(60) == 75


def test_a_finished_run_is_left_alone(mfgflow):
    arguments = resuming(mfgflow, CHAIN)
    first = mfgflow(*arguments)
    before = snapshot(mfgflow.folder / "out")
    assert mfgflow(*arguments, "--set", "weight=2").stdout == first.stdout
    assert "--resume" in mfgflow(*arguments[:-1], status=2).stderr
    assert snapshot(mfgflow.folder / "out") == before


def test_without_a_folder_the_latest_run_is_resumed(mfgflow):
    script = mfgflow.script(SOLVE)
    mfgflow("run", script, "--resume", "--seed", "1")
    mfgflow("run", script)
    mfgflow("run", script, "--resume", "--set", "epochs=4")
    assert [len(attempts(folder)) for folder in sorted((mfgflow.folder / "runs").iterdir())] == [1, 2]


@pytest.mark.parametrize("save_as", ["f32", "f16"])
def test_a_finished_stage_is_not_computed_again(mfgflow, save_as):
    reference, out = mfgflow.run(CHAIN, save_as=save_as).folder, mfgflow.folder / "out"
    arguments = resuming(mfgflow, CHAIN, "--set", f"save_as={save_as}")
    assert interrupt(mfgflow, arguments, stage="stages/second", after=1) == 75
    first = out / "stages" / "first" / ("" if save_as == "f32" else "epochs")
    before = snapshot(first)
    mfgflow(*arguments)
    assert snapshot(first) == before
    assert_same_bits(out, reference)


@pytest.mark.parametrize("kind", ["kernel", "chain", "closure"])
def test_more_epochs_go_on_from_the_last_and_redo_later_stages(mfgflow, kind):
    reference, out = mfgflow.run(KINDS[kind], epochs=5).folder, mfgflow.folder / "out"
    arguments = resuming(mfgflow, KINDS[kind])
    mfgflow(*arguments)
    assert "with 3 epochs done" in mfgflow(*arguments, "--set", "epochs=5").stderr
    assert_same_bits(out, reference)
    assert json.loads(attributes(out)["parameters"])["epochs"] == 5


def test_more_epochs_may_be_written_into_the_script(mfgflow):
    text = SOLVE.replace('param("epochs", 3)', "3")
    mfgflow(*resuming(mfgflow, text))
    mfgflow(*resuming(mfgflow, text.replace("epochs: 3", "epochs: 10")))
    assert len(datasets(mfgflow.folder / "out")["/metrics/residual"]) == 10
    assert "epochs: 9" in mfgflow(*resuming(mfgflow, text.replace("epochs: 3", "epochs: 9")), status=2).stderr


@pytest.mark.quick
@pytest.mark.parametrize(
    ("script", "flags", "difference"),
    [
        (SOLVE, ["--set", "weight=3"], "`weight` was 2.0 and is now 3.0"),
        (SOLVE, ["--set", "epochs=2"], "`epochs` was 3 and is now 2"),
        (SOLVE, ["--seed", "4"], "seed was 0 and is now 4"),
        (SOLVE.replace("+ 1.0)", "+ 1.5)"), [], "+    5 |     terminal: potential(|x| (x[1] + 1.5) ** 2),"),
    ],
    ids=["parameter", "fewer epochs", "seed", "script"],
)
def test_another_run_is_refused_with_the_difference(mfgflow, script, flags, difference):
    mfgflow(*resuming(mfgflow, SOLVE))
    before = snapshot(mfgflow.folder / "out")
    assert difference in mfgflow(*resuming(mfgflow, script, *flags), status=2).stderr
    assert snapshot(mfgflow.folder / "out") == before


def test_more_epochs_that_change_another_setting_are_refused(mfgflow):
    arguments = resuming(mfgflow, KERNEL + "solve(chase, options + #{ steps: options.epochs });")
    mfgflow(*arguments)
    before = snapshot(mfgflow.folder / "out")
    assert "`steps` of solve was 3 and is now 4" in mfgflow(*arguments, "--set", "epochs=4", status=2).stderr
    assert snapshot(mfgflow.folder / "out") == before


def test_changed_data_and_modules_are_refused(mfgflow):
    text = 'import "goal" as goal;' + SOLVE.replace("gaussian([0.0, 1.0], [0.02, 0.1])", 'samples("x.npy")')
    points = np.random.default_rng(0).normal(size=(40, 2))
    np.save(mfgflow.folder / "x.npy", points)
    (mfgflow.folder / "goal.rhai").write_text("export const height = 1;")
    mfgflow(*resuming(mfgflow, text))
    points[7, 1] += 0.001
    np.save(mfgflow.folder / "x.npy", points)
    (mfgflow.folder / "goal.rhai").write_text("export const height = 2;")
    errors = mfgflow(*resuming(mfgflow, text), status=2).stderr
    assert "x.npy has changed" in errors and "module goal has changed" in errors


@pytest.mark.quick
@pytest.mark.parametrize("harm", ["bit", "cut", "empty", "both"])
def test_a_damaged_checkpoint_gives_way_to_the_one_before(mfgflow, harm):
    reference, out = mfgflow.run(SOLVE, *LONG).folder, mfgflow.folder / "out"
    arguments = resuming(mfgflow, SOLVE, *LONG)
    assert interrupt(mfgflow, arguments, after=20) == 75
    older, newer = checkpoints(out)
    data = bytearray(newer.read_bytes())
    data[len(data) // 2] ^= 1
    newer.write_bytes({"cut": newer.read_bytes()[:-100], "empty": b""}.get(harm, data))
    if harm == "both":
        older.write_bytes(data)
    errors = mfgflow(*arguments).stderr
    assert f"{newer} is damaged" in errors
    assert ("starts again" if harm == "both" else f"resumed from {older}") in errors
    assert_same_bits(out, reference)


def test_a_failed_write_leaves_the_last_checkpoint_good(mfgflow):
    reference, out = mfgflow.run(SOLVE, *LONG).folder, mfgflow.folder / "out"
    arguments = resuming(mfgflow, SOLVE, *LONG)
    assert interrupt(mfgflow, arguments, after=20) == 75
    before = snapshot(out)
    done = subprocess.run(
        [BINARY, *arguments],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000)),
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 1 and "cannot write" in done.stderr and "free space" in done.stderr, done.stderr
    assert snapshot(out) == before
    mfgflow(*arguments)
    assert_same_bits(out, reference)


@pytest.mark.parametrize("kilobytes", [120, 160, 200])
def test_a_full_disk_gives_a_clear_error_and_the_run_goes_on_elsewhere(mfgflow, kilobytes):
    private = ["unshare", "--map-root-user", "--mount"]
    if subprocess.run([*private, "true"], check=False).returncode:
        cannot_run("this machine does not let a test mount a small disk of its own")
    reference, script = mfgflow.run(SOLVE, epochs=40).folder, mfgflow.script(SOLVE)
    (mfgflow.folder / "disk").mkdir()
    shell = (
        f'mount -t tmpfs -o size={kilobytes}k small disk && "$@"; status=$?; cp -r disk/out out; exit $status'
    )
    command = [BINARY, "run", script, "--set", "epochs=40", "--out", "disk/out", *EAGER]
    done = subprocess.run(
        [*private, "sh", "-c", shell, "sh", *command],
        cwd=mfgflow.folder,
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 1 and "No space left" in done.stderr, done.stderr
    datasets(mfgflow.folder / "out")
    errors = mfgflow(*resuming(mfgflow, SOLVE, "--set", "epochs=40")).stderr
    assert "resumed from" in errors and "damaged" not in errors
    assert_same_bits(mfgflow.folder / "out", reference)


def test_two_processes_on_one_folder_are_refused(mfgflow):
    arguments = resuming(mfgflow, SOLVE, "--set", "epochs=99999", "--threads", "1")
    with start(mfgflow, *arguments) as first:
        try:
            wait_for((mfgflow.folder / "out" / "run.h5").exists, "the run")
            assert f"in use by process {first.pid}" in mfgflow(*arguments, status=2).stderr
            assert first.poll() is None
        finally:
            first.kill()


def write_lock(folder, beats=0):
    """What a process on another node leaves, where the kernel's locks do not reach from node to node."""
    owner = {"format_version": 1, "host": "far", "process": 7, "job": {"id": "41", "restarts": 0}}
    folder.mkdir(exist_ok=True)
    (folder / ".lock").write_text(json.dumps(owner | {"beats": beats}))


def test_a_live_owner_on_another_node_is_respected(mfgflow):
    write_lock(mfgflow.folder / "out")
    with start(mfgflow, *resuming(mfgflow, SOLVE)) as process:
        assert "watching" in process.stderr.readline()
        write_lock(mfgflow.folder / "out", beats=1)
        assert "in use by process 7 on far (Slurm job 41)" in process.stderr.read()
    assert process.returncode == 2


def test_a_dead_owner_on_another_node_is_outwaited(mfgflow):
    write_lock(mfgflow.folder / "out")
    assert "watching" in mfgflow(*resuming(mfgflow, SOLVE)).stderr


def test_a_requeued_job_takes_its_lock_back_at_once_and_records_where_it_ran(mfgflow):
    out = mfgflow.folder / "out"
    write_lock(out)
    job = {"SLURM_JOB_ID": "41", "SLURM_RESTART_COUNT": "1", "SLURM_CPUS_PER_TASK": "1"}
    assert "watching" not in mfgflow(*resuming(mfgflow, SOLVE), env=job).stderr
    found = attributes(out)
    assert (found["slurm_job_id"], found["slurm_restart_count"]) == ("41", 1)
    assert found["host"] == socket.gethostname()
    assert found["program_version"] in mfgflow("--version").stdout
    assert attempts(out)[0]["threads"] == 1


def test_memory_follows_the_allocation(mfgflow):
    script = mfgflow.script(SOLVE.replace("particles: 32", "particles: 500000"))
    mfgflow("check", script)
    assert "10.5 MB" in mfgflow("check", script, env={"SLURM_MEM_PER_NODE": "10"}, status=2).stderr
