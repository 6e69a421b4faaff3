"""Sweeps on this machine, and their tables."""

import csv
import json

import pytest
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

pytestmark = pytest.mark.quick


def sweep(mfgflow, script, *flags, status=0):
    return mfgflow("sweep", mfgflow.script(script), "--out", "grid", *flags, status=status)


def table(mfgflow):
    return list(csv.DictReader(mfgflow("gather", "grid", "--csv", "-").stdout.splitlines()))


def test_each_point_of_the_grid_is_the_run_that_it_names(mfgflow):
    done = sweep(mfgflow, SOLVE, "--vary", "weight=0.50,1e0", "--vary", "epochs=1,02", "--seeds", "3..5")
    rows = table(mfgflow)
    expected = [
        (weight, epochs, seed) for weight in ("0.50", "1e0") for epochs in ("1", "02") for seed in "34"
    ]
    assert [(row["weight"], row["epochs"], row["seed"]) for row in rows] == expected
    assert rows == list(csv.DictReader((mfgflow.folder / "grid/table.csv").read_text().splitlines()))
    assert [line.split()[:4] for line in done.stdout.splitlines()[1:]] == [[*e, "finished"] for e in expected]
    for row in rows:
        stored = datasets(mfgflow.folder / "grid" / row["run"])
        assert float(row["cost"]) == stored["/certificate/cost"]
        assert float(row["residual"]) == stored["/metrics/residual"][-1]
        assert int(row["epochs_done"]) == int(row["epochs"])
    alone = mfgflow.run(SOLVE, "--seed", "4", weight=0.5, epochs=2).folder
    assert_same_bits(mfgflow.folder / "grid" / rows[3]["run"], alone)


def test_values_stay_text_and_each_gets_its_own_folder(mfgflow):
    values = ["007", "a b", "a_b", "A_b", "../up", "$(touch x)", "[1, 2]", "x,y", 'say "hi"', "é", "z" * 300]
    typed = ",".join(value.replace("x,y", r"x\,y") for value in values)
    sweep(mfgflow, 'param("status", "");', "--vary", f"status={typed}")
    rows = table(mfgflow)
    assert [row["parameter.status"] for row in rows] == values
    folders = [mfgflow.folder / "grid" / row["run"] for row in rows]
    assert [json.loads(attributes(folder)["parameters"])["status"] for folder in folders] == values
    assert len({row["run"].lower() for row in rows}) == len(values)
    assert sorted(path.name for path in mfgflow.folder.iterdir()) == ["game.rhai", "grid"]


def test_sweeping_again_runs_only_what_is_unfinished(mfgflow):
    first, second = (mfgflow.folder / "grid" / f"weight={weight},seed=0" for weight in (1, 2))
    flags = ["--set", "epochs=12", "--vary"]
    with start(mfgflow, "sweep", mfgflow.script(SOLVE), "--out", "grid", *flags, "weight=1,2,3", *EAGER) as p:
        wait_for(lambda: checkpoints(second), "the second run")
        p.terminate()
        assert p.wait() == 75
    assert [row["status"] for row in table(mfgflow)] == ["finished", "interrupted", "pending"]
    before = snapshot(first)
    assert "3 of 4 runs are unfinished" in sweep(mfgflow, SOLVE, *flags, "weight=4,3,2,1").stderr
    assert [(row["weight"], row["status"]) for row in table(mfgflow)] == [(w, "finished") for w in "1234"]
    assert snapshot(first) == before and len(attempts(second)) == 2


def test_a_sweep_takes_more_epochs_and_no_other_change(mfgflow):
    sweep(mfgflow, SOLVE, "--seeds", "0,1")
    sweep(mfgflow, SOLVE, "--seeds", "0,1", "--set", "epochs=4")
    assert [row["epochs_done"] for row in table(mfgflow)] == ["4", "4"]
    before = snapshot(mfgflow.folder / "grid")
    assert (
        "`weight` was 2.0" in sweep(mfgflow, SOLVE, "--set", "epochs=4", "--set", "weight=3", status=2).stderr
    )
    assert snapshot(mfgflow.folder / "grid") == before


def test_a_failure_or_a_damaged_file_spoils_only_its_own_row(mfgflow):
    script = (
        KERNEL + 'solve(chase, options + #{ name: "slow", update: "gradient", rate: param("rate", 0.1) });'
    )
    sweep(mfgflow, script, "--vary", "rate=1e30,0.01,0.02", status=1)
    (mfgflow.folder / "grid/rate=0.02,seed=0/run.h5").write_text("not HDF5")
    failed, finished, damaged = table(mfgflow)
    assert (failed["status"], finished["status"], damaged["status"]) == ("failed", "finished", "unreadable")
    assert "rate" in failed["error"] and finished["error"] == "" and float(finished["slow.cost"]) > 0


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--vary", "wieght=1,2"], "did you mean `weight`"),
        (["--vary", "weight=1,heavy"], "weight=heavy"),
        (["--vary", "weight=1,,2"], "empty value"),
        (["--vary", "weight=1,2", "--set", "weight=3"], "both --set and --vary"),
        (["--seeds", "5..2"], "--seeds"),
        (["--seeds", "0..99999999999"], "more than"),
        (["--slurm", "--device", "cpu"], "cannot be used with"),
    ],
)
def test_a_bad_grid_is_refused_before_any_run(mfgflow, flags, message):
    assert message in sweep(mfgflow, SOLVE, *flags, status=2).stderr
    assert not (mfgflow.folder / "grid").exists()
