"""The architecture page names files and functions, which a change of the code can leave behind."""

import re
import tomllib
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


def test_every_file_and_folder_that_it_names_exists():
    present = [f"{path}/" if path.is_dir() else str(path) for path in (ROOT / "ittod").glob("**/*")]
    named = set(re.findall(r"`([\w/]+(?:\.py|\.pyx|\.pxd|/))`", PAGE)) - {"ittod/"}
    assert named
    assert [name for name in named if not any(path.endswith(f"/{name}") for path in present)] == []


def test_its_layers_are_those_that_lint_checks():
    contracts = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]["contracts"]
    (layers,) = (contract["layers"] for contract in contracts if contract["type"] == "layers")
    checked = {name: number for number, layer in enumerate(layers, 1) for name in layer.split(" | ")}
    table = PAGE.partition("## The packages")[2].partition("\n## ")[0]
    rows = re.findall(r"^\| (\d+) \| ([^|]+) \|", table, re.M)
    assert {name: int(number) for number, names in rows for name in re.findall(r"`(\w+)", names)} == checked
