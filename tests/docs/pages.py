"""The manual's pages, and the blocks of code and the links in them."""

import re
import textwrap
from dataclasses import dataclass

from tests.harness import ROOT

PAGES = [ROOT / "README.md", ROOT / "examples" / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
_BLOCK = re.compile(r"^(?: *<!-- ([^\n]*) -->\n+)? *```(\w*)\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)


@dataclass
class Block:
    note: str  # from a comment just above it: "not run: REASON" or "from: FILE"
    language: str
    code: str


def blocks_of(path):
    return [Block(note, language, textwrap.dedent(code)) for note, language, code in _BLOCK.findall(path.read_text())]


def prose_of(path):
    return _BLOCK.sub("", path.read_text())


def links_in(path):
    return re.findall(r"\]\(([^)\s]+)\)", prose_of(path))


def anchors_in(path):
    """As GitHub makes them from the headings, and those that are written out."""
    headings = re.findall(r"^#+ (.*)", prose_of(path), re.MULTILINE)
    written = set(re.findall(r'<a id="(\w+)">', path.read_text()))
    return written | {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}
