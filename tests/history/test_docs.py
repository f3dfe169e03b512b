"""The examples in the docs, taken from the docs and run."""

import re
import shlex
import warnings

import pytest

from ittod import history
from tests.files.making import command
from tests.harness import ROOT

for library in "pyarrow", "pandas", "polars", "duckdb":
    pytest.importorskip(library)


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)


def test_every_public_name_is_documented():
    page = (ROOT / "docs" / "history.md").read_text()
    names = [*history.__all__, *(name for name in vars(history.Day) if not name.startswith("_"))]
    assert [name for name in names if not re.search(rf"`{name}[`(]", page)] == []


def test_the_examples_run_with_no_download(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    lines = [
        line for page in ("history.md", "export.md") for block in blocks(page, "sh") for line in block.splitlines()
    ]
    for line in dict.fromkeys(filter(None, lines)):
        result = command(*shlex.split(line)[1:])
        assert (result.status, "matches" in result.err) == (0, False), line
    assert result.records
    named = re.findall(r"^lobster/.*csv$", (ROOT / "docs" / "export.md").read_text(), re.MULTILINE)
    assert sorted(f"lobster/{path.name}" for path in (tmp_path / "lobster").iterdir()) == named != []
    names = {}
    for example in blocks("history.md", "python"):
        with warnings.catch_warnings():
            warnings.simplefilter("error", history.RecordingWarning)
            exec(example, names)
        assert re.search(r"[1-9]", capsys.readouterr().out), example
