"""The rough policy that a run stores at once."""

import numpy as np
from conftest import SCRIPTS
from interruption import start, wait_for
from truths import nonpotential_paths, rms


def test_the_first_draft_is_near_the_equilibrium_and_only_used_on_request(mfgflow):
    # With this many particles, the first epoch is far from its end when the draft appears.
    with start(
        mfgflow, "run", SCRIPTS / "nonpotential.rhai", "--out", "run", "--set", "particles=500000"
    ) as run:
        wait_for((mfgflow.folder / "run" / "draft.safetensors").exists, "the draft")
        run.kill()
    starts = np.random.default_rng(0).normal([0, 1], np.sqrt([0.02, 0.1]), (2000, 2))
    truth = nonpotential_paths(starts[:, 1], np.array([0, 0.5, 1]))
    for node, time in [(1, 0.5), (2, 1)]:
        assert rms(mfgflow.apply("run", starts, "--draft", "--time", time)[:, 1] - truth[:, node]) < 0.05
    assert "--draft" in mfgflow("apply", "run", "--input", "in.npy", "--output", "out.npy", status=2).stderr


def test_a_finished_run_keeps_no_draft(mfgflow):
    folder = mfgflow.run("nonpotential.rhai", particles=1024).folder
    assert [path.name for path in folder.glob("*.safetensors")] == ["velocity.safetensors"]
    assert np.array_equal(
        mfgflow.apply(folder, np.ones((3, 2)), "--draft"), mfgflow.apply(folder, np.ones((3, 2)))
    )
