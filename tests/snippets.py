"""Finds the code in the manual, and the invisible marks that say how to test it.

A mark is a comment on a line directly above a fence, `<!-- test: WORD ARGUMENTS -->`:

    file NAME        also save the snippet under that name; a Rhai one is then only checked
    check            give a Rhai snippet to `mfgflow check` in place of `run`
    set NAME=VALUE…  add these as `--set` to each `mfgflow run` and `check`
    replace OLD NEW  replace text first, with the shell's quoting
    before COMMAND   run this shell command first
    fails TEXT       it must fail, and print this
    syntax REASON    it cannot run here: parse it, and check mfgflow's flags against `--help`
"""

import re
import shlex
import textwrap
from dataclasses import dataclass
from pathlib import Path

RUN = ("rhai", "sh", "python", "octave")
SHOWN = ("text", "toml", "json", "julia", "matlab")
MARKS = ("file", "check", "set", "replace", "before", "fails", "syntax")

FENCE = re.compile(r"^((?: *<!-- test: .* -->\n)*) *```(.*)\n((?s:.*?))^ *```$", re.MULTILINE)
MARK = re.compile(r"<!-- test: (\S+) ?(.*) -->")


@dataclass
class Snippet:
    place: str
    language: str
    code: str
    marks: list[tuple[str, str]]

    def all(self, word: str) -> list[str]:
        """The text after each mark of this kind."""
        return [rest for mark, rest in self.marks if mark == word]

    def settings(self) -> list[str]:
        return [word for rest in self.all("set") for pair in shlex.split(rest) for word in ("--set", pair)]


def read(page: Path) -> list[Snippet]:
    text = page.read_text()
    found = []
    for match in FENCE.finditer(text):
        line = text.count("\n", 0, match.start(2)) + 1
        snippet = Snippet(f"{page.name}:{line}", match[2], textwrap.dedent(match[3]), MARK.findall(match[1]))
        if snippet.language not in RUN + SHOWN:
            raise ValueError(f"{snippet.place}: the fence needs one of the languages {RUN + SHOWN}")
        if any(mark not in MARKS for mark, _ in snippet.marks) or "" in snippet.all("syntax"):
            raise ValueError(f"{snippet.place}: the marks are {MARKS}, and `syntax` needs its reason")
        for old, new in map(shlex.split, snippet.all("replace")):
            if old not in snippet.code:
                raise ValueError(f"{snippet.place}: there is no {old!r} to replace")
            snippet.code = snippet.code.replace(old, new)
        found.append(snippet)
    if sum(len(snippet.marks) for snippet in found) != len(MARK.findall(text)):
        raise ValueError(f"{page.name}: a mark is not directly above a fence")
    return [snippet for snippet in found if snippet.language in RUN]


def mfgflow_commands(code: str) -> list[list[str]]:
    """The arguments of each call of mfgflow in some shell code."""
    commands = []
    for line in code.replace("\\\n", " ").splitlines():
        for call in re.findall(r"(?:^|[;&|(] *| )mfgflow ([^;&|>)#]*)", line.split(" # ")[0].strip()):
            if not line.lstrip().startswith("#"):
                commands.append(call.split())
    return commands
