"""Runs the `sh` and `python` blocks of the pages in RUN, in order, each page in an empty directory.

A comment on the line above a block leaves it out: `<!-- not run: REASON -->`, or `<!-- from: FILE -->` for an excerpt,
which must then be in that file. Pages that are not in RUN have tests of their own, or have no such blocks.
"""

import contextlib
import re
from dataclasses import dataclass

import pytest

from tests.docs.pages import PAGES, blocks_of
from tests.docs.shell import Shell
from tests.harness import ROOT


@dataclass
class Page:
    path: str
    prints: tuple[str, ...] = ()  # patterns that its output must have
    libraries: tuple[str, ...] = ()  # It is skipped without these.


OPTION = r"AAPL  \d{6}[CP]\d{8}"
RUN = [
    Page("README.md", prints=(rf"NOM {OPTION} Level", r"13:31:00\+00:00 +\d+\.\d+"), libraries=("pandas", "pyarrow")),
    Page(
        "docs/subscribe/python.md",
        prints=(
            rf"{OPTION} traded at \d",
            r"sim is live at message \d",
            r"match \d",
            r"mean spread \d",
            rf'"symbol":"{OPTION}"',
        ),
        libraries=("pandas", "pyarrow"),
    ),
    Page(
        "docs/study/python.md",
        prints=(r"\n([1-9]\d*) quotes, where the whole day gave \1\n", r"[1-9]\d* round trips", "not studied"),
        libraries=("duckdb", "pandas", "polars", "pyarrow"),
    ),
    Page(
        "docs/study/plant.md",
        prints=(r"2026-12-22 \['bx-quotes', 'bx-trades'\] [1-9]\d* trades", r"[1-9]\d* trades moved a quote"),
        libraries=("pandas", "polars", "pyarrow"),
    ),
    Page("docs/subscribe/tutorial.md", prints=(r"[1-9]\d* trades, with none lost",)),
    Page("docs/subscribe/venues.md", prints=(rf"{OPTION} +[\d.]+ +\[.*NOM.* False",), libraries=("pandas", "pyarrow")),
    Page("docs/feeds.md", prints=('"name":"trading_action"', '"event":"trading_action"')),
    Page("docs/study/captures.md", prints=("to lines.pcap",)),
    Page("docs/simulator.md", prints=("live +fresh", "to lines.pcap")),
]


@pytest.mark.filterwarnings("error::ittod.history.RecordingWarning", "error::ittod.client.FilterWarning")
@pytest.mark.parametrize("page", RUN, ids=lambda page: page.path)
def test_a_page_runs_as_written(page, place, monkeypatch):
    for library in page.libraries:
        pytest.importorskip(library)
    blocks = [block for block in blocks_of(ROOT / page.path) if block.language in ("sh", "python") and not block.note]
    assert blocks
    (place / "examples").symlink_to(ROOT / "examples")
    with contextlib.closing(Shell(place)) as shell:
        for block in blocks:
            if block.language == "sh":
                shell.run_commands(block.code)
            else:
                printed = shell.run_python(block.code, monkeypatch)
                assert printed or "print(" not in block.code, block.code
    for pattern in page.prints:
        assert re.search(pattern, shell.output), shell.output


def test_each_block_that_is_not_run_gives_a_reason_or_is_an_excerpt():
    def unindented(text):
        return re.sub(r"(?m)^ +", "", text)

    for block in (block for page in PAGES for block in blocks_of(page) if block.note):
        kind, _, detail = block.note.partition(": ")
        assert kind in ("not run", "from") and detail, block
        if kind == "from":
            assert unindented(block.code) in unindented((ROOT / detail).read_text())
