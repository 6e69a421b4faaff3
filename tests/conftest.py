"""Fixtures for the tests that drive the real binary."""

import os
import subprocess
from pathlib import Path

import image_data
import numpy as np
import pytest

ROOT = Path(__file__).resolve().parent.parent
SCRIPTS = ROOT / "scripts"
BINARY = Path(os.environ.get("MFGFLOW", ROOT / "target" / "release" / "mfgflow")).resolve()


def cannot_run(reason):
    """Skips a test for what this machine lacks. CI must lack nothing, so there the test fails."""
    (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


class Program:
    """Runs mfgflow in a test's own folder."""

    def __init__(self, folder):
        self.folder = folder
        self.runs = 0

    def __call__(self, *arguments, status=0, env=None, timeout=600):
        done = subprocess.run(
            [BINARY, *map(str, arguments)],
            cwd=self.folder,
            env={**os.environ, **(env or {})},
            capture_output=True,
            text=True,
            timeout=timeout,
            check=False,
        )
        assert "panicked" not in done.stderr, done.stderr
        assert done.returncode == status, done.stdout + done.stderr
        return done

    def script(self, script):
        """The path of a shipped script, given by its file name, or of one written from the text given."""
        if script.endswith(".rhai"):
            return SCRIPTS / script
        path = self.folder / "game.rhai"
        path.write_text(script)
        return path

    def run(self, script, *arguments, status=0, env=None, **parameters):
        """Runs a script with `--set` for each keyword. The result's `folder` is the run's."""
        self.runs += 1
        folder = self.folder / f"run{self.runs}"
        settings = [word for name, value in parameters.items() for word in ("--set", f"{name}={value}")]
        done = self(
            "run", self.script(script), "--out", folder, *settings, *arguments, status=status, env=env
        )
        done.folder = folder
        return done

    def apply(self, folder, points, *flags):
        """The points, moved along the field of the run in `folder`."""
        np.save(self.folder / "in.npy", points)
        self("apply", folder, "--input", "in.npy", "--output", "out.npy", *flags)
        return np.load(self.folder / "out.npy").astype(float)


@pytest.fixture
def mfgflow(tmp_path):
    return Program(tmp_path)


@pytest.fixture(scope="session")
def celeba(tmp_path_factory):
    root = tmp_path_factory.mktemp("celeba")
    image_data.celeba(root)
    return root


@pytest.fixture(scope="session")
def tiny(tmp_path_factory, celeba):
    return Program(tmp_path_factory.mktemp("tiny")).run(
        "celeba.rhai", "--threads", "1", data=celeba, preset="tiny"
    )
