"""Starting, stopping and comparing runs, for the tests of resuming, sweeps and Slurm."""

import json
import subprocess
import time

import h5py
import numpy as np
from conftest import BINARY
from safetensors.numpy import load_file

KERNEL = """
let chase = game(#{
    initial: gaussian([0.0, 1.0], [0.02, 0.1]),
    running: param("weight", 2.0) * kernel(|x, y| exp(-norm2(x - y))),
    terminal: potential(|x| (x[1] + 1.0) ** 2),
});
let options = #{
    particles: 32, steps: 4, epochs: param("epochs", 3), updates: 6, tolerance: 0,
    flow: #{ hidden: [8], updates: 8, batch: 32 },
};
"""
SOLVE = KERNEL + "solve(chase, options);"
# With `--checkpoint-every 0`, a run spends nearly all its time where a kill could do most harm.
EAGER = ("--checkpoint-every", "0", "--threads", "1")


def start(mfgflow, *arguments):
    command = [BINARY, *map(str, arguments)]
    return subprocess.Popen(
        command, cwd=mfgflow.folder, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    )


def wait_for(condition, what, seconds=120, pause=0.002):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, f"waited in vain for {what}"
        time.sleep(pause)
    return found


def checkpoints(folder):
    return sorted(folder.glob("checkpoints/*.ckpt"))


def attributes(folder):
    with h5py.File(folder / "run.h5", "r") as file:
        return dict(file.attrs)


def attempts(folder):
    return json.loads(attributes(folder)["attempts"])


def datasets(folder):
    """Reads every attribute and dataset, through all links."""

    def walk(group, prefix):
        assert all(value is not None for value in group.attrs.values())
        for name in group:
            item = group[name]
            if isinstance(item, h5py.Group):
                yield from walk(item, f"{prefix}/{name}")
            else:
                yield (
                    f"{prefix}/{name}",
                    np.asarray(item.asstr()[()], str) if item.dtype == object else np.asarray(item[()]),
                )

    with h5py.File(folder / "run.h5", "r") as file:
        return dict(walk(file, ""))


def bits(folder):
    """All the numbers of a run but its timings."""
    arrays = datasets(folder)
    for path in folder.rglob("*.safetensors"):
        arrays |= {f"{path.relative_to(folder)}:{name}": array for name, array in load_file(path).items()}
    return {name: (a.shape, a.tobytes()) for name, a in arrays.items() if not name.endswith("seconds")}


def assert_same_bits(folder, reference):
    found, expected = bits(folder), bits(reference)
    assert any("safetensors" in name for name in expected)
    assert sorted(found) == sorted(expected)
    assert [name for name in expected if found[name] != expected[name]] == []
    assert attributes(folder)["status"] == attributes(reference)["status"]


def snapshot(folder):
    """Each file's contents and time, to show that nothing was touched."""
    files = (path for path in folder.rglob("*") if path.is_file() and path.name != ".lock")
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in files}
