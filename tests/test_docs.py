"""The manual's code runs, its links lead somewhere, and the reference and `--help` are true."""

import importlib.util
import os
import re
import shlex
import subprocess
import sys

import numpy as np
import pytest
import snippets
from conftest import BINARY, ROOT

PAGES = [*ROOT.glob("README.md"), *sorted(ROOT.glob("docs/*.md"))]


def commands(mfgflow):
    listed = mfgflow("--help").stdout.split("Commands:\n")[1].split("\n\n")[0]
    return [name for name in re.findall(r"^  (\S+)", listed, re.MULTILINE) if name != "help"]


def check_flags(mfgflow, code):
    for command, *arguments in snippets.mfgflow_commands(code):
        known = re.findall(r"--[\w-]+", mfgflow(command, "--help").stdout)
        for flag in (word.split("=")[0] for word in arguments if re.match(r"--\w", word)):
            assert flag in known, f"`mfgflow {command}` has no {flag}"


def shell(mfgflow, code, settings=()):
    """Runs bash with an `mfgflow` on its path that adds the settings to `run` and `check`."""
    wrapper = mfgflow.folder / ".bin" / "mfgflow"
    wrapper.parent.mkdir(exist_ok=True)
    wrapper.write_text(
        f'#!/bin/sh\ncase "$1" in run|check) set -- "$@" {shlex.join(settings)};; esac\n'
        f'exec {shlex.quote(str(BINARY))} "$@"\n'
    )
    wrapper.chmod(0o755)
    path = os.pathsep.join([str(wrapper.parent), os.path.dirname(sys.executable), os.environ["PATH"]])
    return subprocess.run(
        ["bash", "-euo", "pipefail", "-c", code],
        cwd=mfgflow.folder,
        env={**os.environ, "PATH": path, "HOME": str(mfgflow.folder)},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=900,
        check=False,
    )


def try_snippet(mfgflow, snippet):
    for command in snippet.all("before"):
        done = shell(mfgflow, command)
        assert done.returncode == 0, f"{snippet.place}: {done.stdout}"
    name = (snippet.all("file") or [f"snippet{snippet.place.split(':')[1]}.{snippet.language}"])[0]
    (mfgflow.folder / name).parent.mkdir(parents=True, exist_ok=True)
    (mfgflow.folder / name).write_text(snippet.code)
    if snippet.all("syntax"):
        # A script is parsed whole before its first statement ends it.
        (mfgflow.folder / "parsed.rhai").write_text("return;" + snippet.code)
        ways = {"rhai": "mfgflow check parsed.rhai", "sh": "bash -n {}", "python": "python3 -m py_compile {}"}
    else:
        verb = "check" if snippet.all("check") or snippet.all("file") else "run"
        ways = {
            "rhai": f"mfgflow {verb} {{}}",
            "sh": "bash -euo pipefail {}",
            "python": "python3 {}",
            "octave": "octave-cli --no-history {}",
        }
    done = shell(mfgflow, ways[snippet.language].format(shlex.quote(name)), snippet.settings())
    assert (done.returncode != 0) == bool(snippet.all("fails")), f"{snippet.place}: {done.stdout}"
    for text in snippet.all("fails"):
        assert " ".join(shlex.split(text)) in done.stdout, f"{snippet.place}: {done.stdout}"
    if snippet.language == "sh":
        check_flags(mfgflow, snippet.code)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_snippets_run_and_links_resolve(mfgflow, page):
    mfgflow("init", ".")
    for snippet in snippets.read(page):
        try_snippet(mfgflow, snippet)
    prose = re.sub(r"`[^`\n]*`|\n\n    .*", "", snippets.FENCE.sub("", page.read_text()))
    for target in re.findall(r"\]\((?!https?:)([^)#\s]+)[^)]*\)", prose):
        assert (page.parent / target).exists(), f"{page.name} links to {target}"


@pytest.mark.parametrize(
    "text",
    [
        "```rhai\nsolve(nothing);\n```",
        "```sh\nfalse\ntrue\n```",
        "```python\nraise SystemExit(1)\n```",
        "<!-- test: syntax slow -->\n```rhai\nlet a = (;\n```",
        "<!-- test: syntax slow -->\n```sh\nsrun mfgflow run a.rhai --sed 1\n```",
        "<!-- test: fails oops -->\n```sh\nfalse\n```",
        "<!-- test: check -->\n\n```rhai\n```",
        "```\nno language\n```",
    ],
)
def test_a_wrong_snippet_is_caught(mfgflow, text):
    page = mfgflow.folder / "page.md"
    page.write_text(text + "\n")
    with pytest.raises((AssertionError, ValueError)):
        try_snippet(mfgflow, snippets.read(page)[0])


def test_the_reference_page_is_current(mfgflow):
    assert mfgflow("reference", "--format", "markdown").stdout == (ROOT / "docs/reference.md").read_text(), (
        "run: target/release/mfgflow reference --format markdown > docs/reference.md"
    )


def test_every_warning_is_in_the_manual_with_a_remedy():
    source = "".join(path.read_text() for path in (ROOT / "src").rglob("*.rs"))
    rows = re.findall(r"^\| `(\w+)` \| .+ \| .+ \|$", (ROOT / "docs/verdict.md").read_text(), re.MULTILINE)
    options = {"steps", "explore", "smoothing"}
    assert set(rows) - options == set(re.findall(r'warning!\(\s*"(\w+)"', source))


def test_every_bound_function_is_in_the_reference_and_the_definitions(mfgflow):
    source = "".join(path.read_text() for path in (ROOT / "src/script").rglob("*.rs"))
    bound = set(re.findall(r'(?:bind!\(\s*api,|register_fn\(|register_get\()\s*"(\w+)"', source))
    bound |= set(re.findall(r'^ +"(?:\w+\.)?(\w+)\(', source, re.MULTILINE))
    assert len(bound) > 40
    definitions = mfgflow("reference", "--format", "definitions").stdout
    assert bound <= set(re.findall(r"^fn (?:get )?(\w+)\(", definitions, re.MULTILINE))
    assert "fn moments(_: FnPtr, _: FnPtr) -> ?;" in definitions
    assert "fn push(solution: ?, points: ?, t: ?) -> ?;" in definitions
    declaration = r"(//[/!].*|module static;|fn (get )?\w+\((\w+: (\?|FnPtr)(, )?)*\) -> \?;|)"
    assert [line for line in definitions.splitlines() if not re.fullmatch(declaration, line)] == []


def test_the_reference_answers_by_name(mfgflow):
    assert "bandwidth (default: none" in mfgflow("reference", "density").stdout
    option = mfgflow("reference", "quadrature").stdout
    assert "solve(game, options)" in option and "trapezoid" in option and "fictitious_weight" not in option
    assert "did you mean `kernel`?" in mfgflow("reference", "kernal", status=2).stderr


def test_every_command_has_an_example_with_real_flags(mfgflow):
    assert {"run", "plot", "init", "reference"} <= set(commands(mfgflow))
    for command in commands(mfgflow):
        examples = re.split(r"^Examples?\b.*\n", mfgflow(command, "--help").stdout, flags=re.MULTILINE)[1:]
        assert examples and f"mfgflow {command}" in examples[0], f"{command} has no example"
        check_flags(mfgflow, examples[0])


def test_bash_completes_commands_and_flags(mfgflow):
    def complete(*words):
        code = f"""source <(mfgflow completions bash)
            COMP_WORDS=({" ".join(words)}); COMP_CWORD={len(words) - 1}
            set +eu; _mfgflow mfgflow {words[-1]} {words[-2]}; echo "${{COMPREPLY[@]}}" """
        return shell(mfgflow, code).stdout.split()

    assert complete("mfgflow", "pl") == ["plot"]
    assert complete("mfgflow", "plot", "--coo") == ["--coordinates"]
    for other in ("zsh", "fish"):
        assert "coordinates" in mfgflow("completions", other).stdout


BENT = """game(#{
    initial: gaussian([1.0, -1.0, 0.5], [0.3, 0.1, 0.2]),
    running: potential(|x| 3 * cos(2 * x[0]) * x[1]),
    terminal: potential(|x| norm2(x - [0, 2, 0])),
})"""
FIELDS = {
    "moving frame": f"solve({BENT}, #{{ particles: 256, steps: 7, epochs: 1, flow: #{{ updates: 200 }} }});",
    "the paper's": f"""solve({BENT}, #{{ particles: 256, steps: 2, epochs: 1, flow: #{{
        updates: 200, hidden: [8, 5], activation: "relu", standardise: false, integrator: "euler" }} }});""",
    "turned": """solve(
        game(#{
            initial: gaussian(zeros(3), [[1, 0.5, 0], [0.5, 1, 0.3], [0, 0.3, 1]]),
            terminal: 5000 * kl(uniform([0, 1, 0], [1, 3, 2])),
        }),
        #{ particles: 256, epochs: 2, updates: 8, turn_frame: true, flow: #{ updates: 100 } });""",
    "paced": """solve(
        game(#{ initial: gaussian(zeros(3), 1), terminal: potential(|x| norm2(x) ** 2 + x[0]) }),
        #{ particles: 256, steps: 6, epochs: 1, flow: #{ updates: 200, activation: "tanh" } });""",
}


@pytest.mark.parametrize("kind", FIELDS)
def test_the_pytorch_field_agrees_with_apply(mfgflow, monkeypatch, kind):
    import torch

    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    spec = importlib.util.spec_from_file_location("example", ROOT / "examples/rebuild_field.py")
    example = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(example)
    folder = mfgflow.run(FIELDS[kind]).folder
    field = example.VelocityField(folder / "velocity.safetensors").requires_grad_(False)
    points = np.random.default_rng(0).normal([0.5, 0, 0.3], 0.4, (50, 3)).astype(np.float32)
    np.save(mfgflow.folder / "in.npy", points)

    def apply(start, end, *flags):
        mfgflow(
            "apply",
            folder,
            "--input",
            "in.npy",
            "--output",
            "out.npy",
            "--from",
            start,
            "--time",
            end,
            *flags,
        )
        return np.load(mfgflow.folder / "out.npy")

    for start, end in [(0, 1), (0, 0.37), (0.9, 0.05)]:
        moved = apply(start, end)
        assert np.abs(moved - points).max() > 0.1
        np.testing.assert_allclose(
            field.carry(torch.from_numpy(points), start, end), moved, atol=5e-5, rtol=1e-5
        )
    difference = (apply(0.365, 0.37) - apply(0.365, 0.36)) / 0.01
    np.testing.assert_allclose(field(torch.from_numpy(points), 0.365), difference, atol=5e-3, rtol=5e-3)
