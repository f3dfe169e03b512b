"""The examples in the docs, taken from the docs and run."""

import re
import shlex

import pytest

from ittod import history
from tests.files.making import command
from tests.harness import ROOT

pytest.importorskip("pyarrow")


def test_every_public_name_is_documented():
    page = (ROOT / "docs" / "study/python.md").read_text()
    names = [*history.__all__, *(name for name in vars(history.Day) if not name.startswith("_"))]
    assert [name for name in names if not re.search(rf"`{name}[`(]", page)] == []


def test_the_exports_run_with_no_download(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs" / "study/export.md").read_text()
    [commands] = re.findall(r"```sh\n(.*?)```", page, re.DOTALL)
    for line in filter(None, commands.splitlines()):
        result = command(*shlex.split(line)[1:])
        assert (result.status, "matches" in result.err) == (0, False), line
    assert result.records
    named = re.findall(r"^lobster/.*csv$", page, re.MULTILINE)
    assert sorted(f"lobster/{path.name}" for path in (tmp_path / "lobster").iterdir()) == named != []
