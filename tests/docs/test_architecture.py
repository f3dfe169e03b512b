"""The architecture page names files and functions, which a change of the code can leave behind."""

import re
from functools import reduce
from importlib import import_module

from tests.harness import ROOT

PAGE = (ROOT / "docs" / "architecture.md").read_text()


def test_each_step_of_the_packet_is_a_function_of_the_file_named():
    steps = re.findall(r"^\| \d+ \| `(\S+)\.pyx?` \| `(\S+)` \|", PAGE, re.M)
    assert len(steps) > 10
    for file, function in steps:
        module = import_module("ittod." + file.replace("/", "."))
        assert callable(reduce(getattr, function.split("."), module))


def test_every_file_that_it_names_exists():
    present = {path.name for path in (ROOT / "ittod").rglob("*")}
    named = set(re.findall(r"(\w+\.(?:py|pyx|pxd))`", PAGE))
    assert named
    assert named <= present
