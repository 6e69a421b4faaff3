"""Writes the samples of a new format version to tests/formats/: python3 tools/format_samples.py BINARY

It runs the scripts of the newest samples. Add to them what the new version stores, and run it again.
"""

import re
import runpy
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
EAGER = ["--checkpoint-every", "0", "--threads", "1"]
SWEEP = ["sweep.rhai", "--out", "sweep", "--set", "weight=0.5", "--vary", "goal=1,2,3", "--seeds", "7"]
IMAGES = ["data=data", "preset=tiny", "epochs=1", "most=32", "sampled=true"]


def interrupt(folder: Path, command: list[str], is_time: Callable[[], bool]) -> None:
    with subprocess.Popen(command + EAGER, cwd=folder) as process:
        while not is_time():
            if process.poll() is not None:
                raise SystemExit(f"{command} ended before it could be interrupted")
            time.sleep(0.0002)
        process.send_signal(signal.SIGTERM)


def write(binary: str, folder: Path) -> None:
    def run(*arguments: str) -> None:
        subprocess.run([binary, "run", *arguments], cwd=folder, check=True)

    def has(pattern: str) -> Callable[[], bool]:
        return lambda: any(folder.glob(pattern))

    run("game.rhai", "--out", "finished")
    interrupt(folder, [binary, "run", "game.rhai", "--out", "interrupted"], has("interrupted/epochs/*.h5"))
    for name in ("noisy", "populations"):
        run(f"{name}.rhai", "--out", name)
        command = [binary, "run", f"{name}.rhai", "--out", f"{name}-interrupted"]
        interrupt(folder, command, has(f"{name}-interrupted/checkpoints/000002.ckpt"))
    interrupt(folder, [binary, "sweep", *SWEEP], has("sweep/goal=2*/checkpoints/*.ckpt"))

    # Runs store the paths that they were given, so these are all within the folder.
    runpy.run_path(str(ROOT / "tests" / "image_data.py"))["shoes"](folder / "data")
    shutil.copytree(ROOT / "scripts", folder / "scripts")
    run("scripts/shoes.rhai", "--out", "images", *(word for each in IMAGES for word in ("--set", each)))
    for name in ("data", "scripts"):
        shutil.rmtree(folder / name)
    for path in [*folder.rglob(".lock"), *folder.rglob("*.log")]:
        path.unlink()


def main() -> None:
    source = (ROOT / "src" / "store" / "mod.rs").read_text()
    version = int(re.findall(r"FORMAT_VERSION: u64 = (\d+)", source)[0])
    older, folder = (ROOT / "tests" / "formats" / f"v{number}" for number in (version - 1, version))
    folder.mkdir(exist_ok=True)
    for stale in filter(Path.is_dir, list(folder.iterdir())):
        shutil.rmtree(stale)
    for script in older.glob("*.rhai"):
        if not (folder / script.name).exists():
            (folder / script.name).write_text(
                script.read_text().replace(f"format {version - 1}", f"format {version}")
            )
    write(str(Path(sys.argv[1]).resolve()), folder)


if __name__ == "__main__":
    main()
