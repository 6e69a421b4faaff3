"""A script that would never end is stopped at its line, and a long solve is not."""

import os
import resource
import subprocess

import pytest
from conftest import BINARY

pytestmark = pytest.mark.quick

SOLVE = """let done = solve(game(#{ initial: gaussian(0, 1), terminal: potential(|x| cos(x[0])) }),
    #{ particles: 64, epochs: 1, flow: #{ updates: 4 } }); let cost = done.cost;"""


@pytest.mark.parametrize(
    ("command", "script", "variable"),
    [
        ("check", "let i = 0;\nwhile i < 10 { let j = i + 1; }", "SECONDS"),
        ("run", "\nloop {}", "SECONDS"),
        ("check", "\nloop { try { loop {} } catch {} }", "SECONDS"),
        (
            "check",
            "\ngame(#{ initial: gaussian(0, 1), terminal: potential(|x| { loop { x = x * 1; } }) });",
            "",
        ),
        ("run", SOLVE + " loop {}", "SECONDS"),
        ("check", "let a = []; let b = zeros(100);\nloop { a.push(b); }", "GIGABYTES"),
        ("check", "let a = [1];\nloop { a.append(a); }", "GIGABYTES"),
        ("run", 'let s = "ab";\nloop { s += s; }', "GIGABYTES"),
        ("check", 'let s = "aa";\nloop { s.replace("a", s); }', "GIGABYTES"),
        ("check", "let a = [];\na.pad(100000000000, 0);", "GIGABYTES"),
        ("check", "let s = \"\";\ns.pad(100000000000, 'x');", "GIGABYTES"),
        ("check", "\nblob(100000000000);", "GIGABYTES"),
    ],
)
def test_an_endless_script_is_stopped_at_its_line(mfgflow, command, script, variable):
    done = subprocess.run(
        [BINARY, command, mfgflow.script(script)],
        cwd=mfgflow.folder,
        env=os.environ | ({} if variable == "GIGABYTES" else {"MFGFLOW_SCRIPT_SECONDS": "0.3"}),
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9, 4 * 10**9)),
        capture_output=True,
        text=True,
        timeout=120,
        check=False,
    )
    assert done.returncode == 2, done.stderr
    assert f"MFGFLOW_SCRIPT_{variable}" in done.stderr
    assert "game.rhai:2" in done.stderr


def test_a_limit_can_be_set(mfgflow):
    script = mfgflow.script("let a = []; a.pad(4000000, 0);")
    mfgflow("check", script)
    mfgflow("check", script, status=2, env={"MFGFLOW_SCRIPT_GIGABYTES": "0.01"})
    assert "positive number" in mfgflow("check", script, status=2, env={"MFGFLOW_SCRIPT_SECONDS": "x"}).stderr


@pytest.mark.parametrize("options", ["", "epoch: |e| { e.resample(); e.match_flow(); }"])
def test_a_solve_does_not_count(mfgflow, options):
    script = f"""solve(game(#{{ initial: gaussian(zeros(30), 1), terminal: potential(|x| cos(x[0])) }}),
        #{{ seconds: 3, flow: #{{ updates: 200 }}, {options} }}); print("on to the end");"""
    done = mfgflow.run(script, env={"MFGFLOW_SCRIPT_SECONDS": "0.5", "MFGFLOW_SCRIPT_GIGABYTES": "0.03"})
    assert "on to the end" in done.stdout


def test_waiting_does_not_count(mfgflow):
    mfgflow(
        "check",
        mfgflow.script("for i in 0..100 { sleep(0.01); } sleep(1);"),
        env={"MFGFLOW_SCRIPT_SECONDS": "0.3"},
    )


def test_padding_and_replacing_work_as_in_rhai(mfgflow):
    done = mfgflow.run("""
        let a = [1]; a.pad(3, 0); a.pad(1, 9); let s = "é"; s.pad(4, "xy"); s.pad(5, '!');
        s.replace("x", "ab"); s.replace('y', "-"); print(`${a} ${s} ${blob(2, 7)}`);
    """)
    assert "[1, 0, 0] éab-ab! [0707]" in done.stdout
