"""A run's folder on file systems whose locks are missing or outlive their owners."""

import fcntl
import json
import os
import signal
import subprocess
import time

import pytest
from conftest import ROOT
from interruption import EAGER, SOLVE, assert_same_bits, checkpoints, snapshot, start, wait_for


@pytest.fixture
def odd_disk(tmp_path, monkeypatch):
    library = tmp_path / "odd.so"
    subprocess.run(["cc", "-shared", "-fPIC", ROOT / "tests/odd_file_system.c", "-o", library], check=True)
    monkeypatch.setenv("LD_PRELOAD", str(library))


def backdate(lock):
    """Spares a newcomer its wait for a heartbeat."""
    os.utime(lock, (time.time() - 3600,) * 2)


def test_an_owner_that_lost_its_folder_never_writes_there_again(mfgflow, odd_disk):
    out = mfgflow.folder / "out"
    command = ("run", mfgflow.script(SOLVE), "--set", "epochs=40", "--resume", "--out")
    with start(mfgflow, *command, out, *EAGER) as sleeper:
        try:
            wait_for(lambda: checkpoints(out), "a checkpoint")
            sleeper.send_signal(signal.SIGSTOP)
            os.waitpid(sleeper.pid, os.WUNTRACED)
            backdate(out / ".lock")
            mfgflow(*command, out)
            finished = snapshot(out)
        finally:
            sleeper.send_signal(signal.SIGCONT)
        said = sleeper.stderr.read()
    assert sleeper.returncode == 1 and "no longer names this process" in said
    assert snapshot(out) == finished
    mfgflow(*command, "whole")
    assert_same_bits(out, mfgflow.folder / "whole")


@pytest.mark.parametrize("owner", [{"format_version": 1, "host": "far", "process": 7, "beats": 0}, None])
def test_a_lock_that_the_server_holds_for_a_dead_node_is_taken_over(mfgflow, owner):
    lock = mfgflow.folder / "run1" / ".lock"
    lock.parent.mkdir()
    lock.write_text(json.dumps(owner) if owner else "")
    backdate(lock)
    with lock.open() as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        assert (mfgflow.run(SOLVE).folder / "run.h5").exists()
