"""Each folder of src/ uses only those that lib.rs lists above it."""

import re

import pytest
from conftest import ROOT

pytestmark = pytest.mark.quick


def test_folders_depend_on_each_other_in_one_direction():
    order = re.findall(r"^mod (\w+);", (ROOT / "src" / "lib.rs").read_text(), re.MULTILINE)
    assert sorted(order) == sorted(path.name for path in (ROOT / "src").iterdir() if path.is_dir())
    for place, folder in enumerate(order):
        for path in (ROOT / "src" / folder).rglob("*.rs"):
            if "test" in path.name:
                continue
            paths = re.findall(r"\bcrate::(\w+|\{[^;]*)", path.read_text())
            used = {word for text in paths for word in re.findall(r"\w+", text)}
            assert not used & set(order[place + 1 :]), path
