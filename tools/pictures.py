"""Redraws the manual's pictures: python3 tools/pictures.py [tutorial] [gallery] [GAME...]

It solves each game at its defaults, and prints how long that took. MFGFLOW may name the program.
It also copies each gallery script's code into docs/gallery.md. An unexpected warning is a failure.
"""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

from PIL import Image

ROOT = Path(__file__).resolve().parent.parent
DOCS, GALLERY = ROOT / "docs", ROOT / "scripts/gallery"
BINARY = Path(os.environ.get("MFGFLOW", ROOT / "target/release/mfgflow")).resolve()
SCALE, COLOURS = 0.45, 96


@dataclass(frozen=True)
class View:
    figure: str = "trajectories"
    flags: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


GALLERY_VIEWS = {
    "jko": View("stages"),
    "price_of_anarchy": View(flags=("--stage", "nash")),
    "quadcopters": View(flags=("--coordinates", "0,2")),
    "flocking": View(flags=("--coordinates", "1")),
    "kuramoto": View("density"),
    "periodic": View("density"),
    "evacuation": View("density"),
    "two_crowds": View("populations"),
}
TUTORIAL_VIEWS = {
    "walk": View(),
    "fountain": View(),
    "jostled": View("density"),
    "lawn": View(warnings=("no_slope", "far_deviation")),
    "soft_lawn": View(),
}


def code_of(script: Path) -> str:
    """A script without its header. One that only imports another stands for that one."""
    code = re.sub(r"\A(//.*\n)+", "", script.read_text())
    imported = re.fullmatch(r'import "(.*)" as \w+;\n', code)
    return code_of(script.parent / f"{imported[1]}.rhai") if imported else code


def with_current_code(page: str) -> str:
    section = re.compile(
        r"(\(pictures/gallery/(\w+)\.png\).*?```rhai\n).*?(?=^```$)", re.DOTALL | re.MULTILINE
    )
    return section.sub(lambda found: found[1] + code_of(GALLERY / f"{found[2]}.rhai"), page)


def tutorial_scripts() -> dict[str, str]:
    saved = r"<!-- test: file (\w+)\.rhai -->\n```rhai\n(.*?)^```$"
    return dict(re.findall(saved, (DOCS / "tutorial.md").read_text(), re.DOTALL | re.MULTILINE))


def mfgflow(*arguments: str | Path) -> str:
    done = subprocess.run([BINARY, *arguments], capture_output=True, text=True, check=False)
    if done.returncode != 0:
        raise SystemExit(done.stderr)
    return done.stdout


def save_small(source: Path, target: Path) -> None:
    picture = Image.open(source).convert("RGB")
    size = (round(SCALE * picture.width), round(SCALE * picture.height))
    small = picture.resize(size, Image.Resampling.LANCZOS).quantize(COLOURS, Image.Quantize.FASTOCTREE)
    # Averaging tints the background.
    palette, corner = small.getpalette() or [], small.tobytes()[0]
    palette[3 * corner : 3 * corner + 3] = [255] * 3
    small.putpalette(palette)
    target.parent.mkdir(parents=True, exist_ok=True)
    small.save(target, optimize=True)


def draw(script: Path, view: View, target: Path, scratch: Path) -> bool:
    run, began = scratch / "runs" / script.stem, time.monotonic()
    mfgflow("run", script, "--out", run)
    seconds = time.monotonic() - began
    warnings = {each["kind"] for each in json.loads(mfgflow("inspect", run, "--json"))["warnings"]}
    print(f"{script.stem:20}{seconds:6.1f} s  {' '.join(sorted(warnings))}", flush=True)
    if warnings != set(view.warnings):
        return False
    mfgflow("plot", run, "--figures", view.figure, *view.flags)
    save_small(min(run.glob(f"plots/**/{view.figure}.png"), key=lambda path: len(path.parts)), target)
    return True


def main(wanted: list[str]) -> None:
    page = DOCS / "gallery.md"
    page.write_text(with_current_code(page.read_text()))
    with tempfile.TemporaryDirectory() as folder:
        scratch, games = Path(folder), []
        for name, code in tutorial_scripts().items():
            (scratch / f"{name}.rhai").write_text(code)
            games.append(("tutorial", scratch / f"{name}.rhai", TUTORIAL_VIEWS[name]))
        games += [
            ("gallery", path, GALLERY_VIEWS.get(path.stem, View())) for path in sorted(GALLERY.iterdir())
        ]
        if unknown := set(wanted) - {name for group, script, _ in games for name in (group, script.stem)}:
            raise SystemExit(f"there is no game or page called {', '.join(sorted(unknown))}")
        failed = [
            script.stem
            for group, script, view in games
            if not wanted or {group, script.stem} & set(wanted)
            if not draw(script, view, DOCS / f"pictures/{group}/{script.stem}.png", scratch)
        ]
    if failed:
        raise SystemExit(f"not drawn, since their warnings are not the expected ones: {', '.join(failed)}")


if __name__ == "__main__":
    main(sys.argv[1:])
