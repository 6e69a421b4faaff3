"""The unmodified job scripts, on a real Slurm."""

import csv
import json
import os
import re
import signal
import tempfile
from pathlib import Path

import image_data
import pytest
from cluster import Cluster, obstacle
from conftest import BINARY, ROOT, cannot_run
from interruption import (
    KERNEL,
    SOLVE,
    assert_same_bits,
    attempts,
    attributes,
    snapshot,
    wait_for,
)

# Between its solves, the run waits for the test to let it go.
HELD = (
    KERNEL
    + """
if solve(chase, options + #{ name: "first" }).cost > 0 {
    loop {
        try { load("go.txt"); break; } catch { sleep(0.05); }
    }
}
solve(chase, options);
"""
)
FIRST_FIELD = "stages/first/velocity.safetensors"


@pytest.fixture(scope="module")
def cluster():
    if reason := obstacle():
        cannot_run(f"Slurm cannot be started: {reason}")
    # A socket's path must be short.
    with tempfile.TemporaryDirectory(prefix="slurm") as home:
        started = Cluster(Path(home))
        try:
            started.wait_until_ready()
            yield started
        finally:
            started.stop()


class Site:
    """A user's folder on the cluster, laid out like the repository."""

    def __init__(self, cluster, folder):
        self.cluster, self.folder, self.out = cluster, folder, folder / "runs" / "game"
        (folder / "target" / "release").mkdir(parents=True)
        (folder / "target" / "release" / "mfgflow").symlink_to(BINARY)
        for name in ("slurm", "scripts"):
            (folder / name).symlink_to(ROOT / name)

    def submit(self, *arguments, env=None):
        return self.cluster("sbatch", "--parsable", *arguments, cwd=self.folder, env=env).strip()

    def submit_held(self, *flags):
        (self.folder / "game.rhai").write_text(HELD)
        job = self.submit(*flags, "slurm/run.sh", "game.rhai")
        wait_for((self.out / FIRST_FIELD).exists, "the job's first solve", pause=0.1)
        return job

    def wait_for_requeue(self, job):
        def has_stopped():
            found = self.cluster.job(job)
            return found["Restarts"] == "1" and found["JobState"] != "COMPLETING"

        wait_for(has_stopped, "a requeue", pause=0.3)

    def release(self):
        (self.folder / "go.new").write_text("1\n2\n")
        (self.folder / "go.new").rename(self.folder / "go.txt")

    def ending(self, job):
        self.cluster.drain()
        found = self.cluster.job(job)
        print(self.log(job))
        return found["JobState"], int(found["Restarts"])

    def log(self, job):
        return Path(self.cluster.job(job)["StdOut"]).read_text()


@pytest.fixture
def site(cluster, mfgflow):
    yield Site(cluster, mfgflow.folder)
    cluster("scancel", "--user=root")
    cluster.drain()


def test_the_celeba_job_survives_a_requeue_in_each_stage(site, mfgflow):
    image_data.celeba(site.folder / "data" / "celeba", count=2400)
    out = site.folder / "runs" / "celeba"
    settings = [word for each in ("preset=tiny", "most=900", "updates=200") for word in ("--set", each)]
    # The node's GPU exists only in Slurm's books.
    job = site.submit("slurm/celeba.sh", *settings, "--threads", "1", env={"MFGFLOW_DEVICE": "cpu"})
    beginnings = [
        lambda: len(list(out.glob("pixels/*.pixels"))) == 4,
        (out / "latents").exists,
        (out / "previews").exists,
        (out / "translation.json").exists,
    ]
    for restarts, has_begun in enumerate(beginnings):
        wait_for(has_begun, f"stage {restarts}")
        if restarts == 0:
            wait_for(lambda: "autoencoder: epoch 1" in site.log(job), "the autoencoder's first epoch")
        # The stages are short, so the program is held until the signal has reached it.
        process = site.cluster.process(json.loads((out / ".lock").read_text())["process"])
        os.kill(process, signal.SIGSTOP)
        site.cluster("scancel", "--batch", "--signal=USR1", job)
        status = Path(f"/proc/{process}/status")
        wait_for(lambda: not re.search(r"ShdPnd:\s+0+\n", status.read_text()), "the signal")  # noqa: B023
        os.kill(process, signal.SIGCONT)
    assert site.ending(job) == ("COMPLETED", 4)
    assert all(f"{stage}: resumed" in site.log(job) for stage in ("autoencoder", "solve", "translate"))
    assert attributes(out)["slurm_restart_count"] == 4
    assert_same_bits(out, mfgflow.run("celeba.rhai", *settings).folder)

    job = site.submit(
        "slurm/celeba.sh", *settings[:4], "--set", "method=ot_cfm", env={"MFGFLOW_DEVICE": "cpu"}
    )
    assert site.ending(job) == ("COMPLETED", 0)
    assert attributes(site.folder / "runs" / "celeba-ot_cfm")["method"] == "ot_cfm"
    assert "another run has trained it" in site.log(job)


def test_the_warning_before_the_time_limit_requeues_the_job(site, mfgflow):
    job = site.submit_held("--time=3", "--cpus-per-task=1")
    site.wait_for_requeue(job)
    site.cluster("scontrol", "update", f"JobId={job}", "TimeLimit=60")
    assert attributes(site.out)["status"] == "interrupted"
    site.release()
    assert site.ending(job) == ("COMPLETED", 1)
    assert "start 1" in site.log(job) and "first: finished already" in site.log(job)
    found = [(a["slurm_job_id"], a["slurm_restart_count"], a["threads"]) for a in attempts(site.out)]
    assert found == [(job, 0, 1), (job, 1, 1)]
    assert_same_bits(site.out, mfgflow.run(HELD).folder)


@pytest.mark.parametrize("partition", ["usual", "harsh"])
def test_a_preempted_job_comes_back(site, partition):
    job = site.submit_held(f"--partition={partition}")
    site.submit("--partition=urgent", "--cpus-per-task=16", "--wrap=true")
    site.wait_for_requeue(job)
    site.release()
    assert site.ending(job) == ("COMPLETED", 1)
    assert attributes(site.out)["status"] == "finished"


def test_a_program_that_is_slow_to_stop_is_requeued_before_it_is_killed(site):
    program = site.folder / "program"
    program.write_text("#!/bin/sh\ntrap '' TERM\ntouch started\nuntil [ -e go.txt ]; do sleep 0.1; done")
    program.chmod(0o755)
    job = site.submit("slurm/run.sh", "game.rhai", env={"MFGFLOW": str(program)})
    wait_for((site.folder / "started").exists, "the job", pause=0.1)
    site.cluster("scancel", "--batch", "--signal=TERM", job)
    wait_for(lambda: site.cluster.job(job)["Restarts"] == "1", "a requeue", pause=0.3)
    site.release()
    assert site.ending(job) == ("COMPLETED", 1)
    assert "would not" not in site.log(job)


def test_a_cancelled_job_stays_cancelled_and_goes_on_when_submitted_again(site):
    job = site.submit_held()
    site.cluster("scancel", job)
    assert site.ending(job) == ("CANCELLED", 0)
    assert attributes(site.out)["status"] == "interrupted"
    site.release()
    again = site.submit("slurm/run.sh", "game.rhai")
    assert site.ending(again) == ("COMPLETED", 0)
    assert [attempt["slurm_job_id"] for attempt in attempts(site.out)] == [job, again]


def test_real_failures_are_not_requeued(site, mfgflow):
    diverging = KERNEL + 'solve(chase, options + #{ update: "gradient", rate: 1e30 });'
    jobs = {
        "status 1": site.submit("slurm/run.sh", mfgflow.script(diverging)),
        "absent.rhai": site.submit("slurm/run.sh", "absent.rhai"),
        "MFGFLOW": site.submit("slurm/run.sh", "game.rhai", env={"MFGFLOW": "absent"}),
        "status 2": site.submit(
            "--gres=gpu:1", "slurm/run.sh", "game.rhai", "--out", "gpu", "--device", "cuda:99"
        ),
    }
    for cause, job in jobs.items():
        assert site.ending(job) == ("FAILED", 0)
        assert cause in site.log(job)
    assert not (site.folder / "gpu").exists()


def test_site_settings_come_from_the_environment(site, mfgflow):
    (site.folder / "site.sh").write_text('module() { echo "asked to $*"; }')
    (site.folder / "program").write_text('#!/bin/sh\nprintf "<%s>" "$@"')
    (site.folder / "program").chmod(0o755)
    settings = {
        "MFGFLOW": "./program",
        "MFGFLOW_SETUP": "./site.sh",
        "MFGFLOW_MODULES": "cuda/12 hdf5",
        "MFGFLOW_PRECISION": "tf32",
        "MFGFLOW_DATA": "/my data",
        "MFGFLOW_RUNS": "/my runs",
    }
    job = site.submit("slurm/shoes.sh", "--set", "note=a  b*", env=settings)
    assert site.ending(job) == ("COMPLETED", 0)
    assert "asked to load cuda/12\nasked to load hdf5\n" in site.log(job)
    assert (
        "<run><--device><cuda><--precision><tf32><scripts/shoes.rhai><--resume><--out></my runs/shoes>"
        "<--set><data=/my data/shoes><--set><note=a  b*>"
    ) in site.log(job)


def test_a_job_array_completes_and_is_gathered(site, mfgflow):
    def sweep(weights):
        command = ["sweep", "game.rhai", "--vary", f"weight={weights}", "--seeds", "0,1", "--out", "grid"]
        return site.cluster(BINARY, *command, "--slurm", "--", "--cpus-per-task=1", cwd=site.folder)

    grid = site.folder / "grid"
    mfgflow.script(HELD)
    job = sweep("0.50").split()[2]
    wait_for(lambda: len(list(grid.glob(f"*/{FIRST_FIELD}"))) == 2, "both tasks", pause=0.1)
    assert "2 runs are in the queue" in sweep("0.50")
    # The last task has the id of the whole array.
    site.cluster("scancel", "--batch", "--signal=USR1", f"{job}_1")
    site.wait_for_requeue(f"{job}_1")
    site.release()
    site.cluster.drain()
    restarts = [attributes(grid / f"weight=0.50,seed={seed}")["slurm_restart_count"] for seed in (0, 1)]
    assert restarts == [0, 1]

    before = snapshot(grid / "weight=0.50,seed=1")
    assert "with 2 runs" in sweep("0.50,1e0")
    site.cluster.drain()
    assert snapshot(grid / "weight=0.50,seed=1") == before
    assert "nothing to submit" in sweep("0.50,1e0")
    mfgflow("gather", grid)
    rows = list(csv.DictReader((grid / "table.csv").read_text().splitlines()))
    expected = [(weight, seed, "finished") for weight in ("0.50", "1e0") for seed in "01"]
    assert [(row["weight"], row["seed"], row["status"]) for row in rows] == expected
    assert_same_bits(grid / rows[3]["run"], mfgflow.run(HELD, "--seed", "1", weight=1).folder)


def test_a_sweep_that_sbatch_refuses_submits_nothing(site, mfgflow):
    command = [BINARY, "sweep", mfgflow.script(SOLVE), "--slurm", "--", "--partition=absent"]
    site.cluster(*command, cwd=site.folder, status=2)
    assert site.cluster("squeue", "--noheader") == ""
