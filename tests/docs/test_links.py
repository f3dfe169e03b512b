"""The links between the manual's pages. Links to the web are not followed."""

import re

from tests.docs.pages import PAGES, anchors_in, links_in
from tests.harness import ROOT

BUILT = {".pyc", ".so"}  # These can be older than their source.


def resolves(page, link):
    name, _, anchor = link.partition("#")
    target = (page.parent / name).resolve() if name else page
    if not target.exists() or not target.is_relative_to(ROOT):
        return False
    return not anchor or anchor in anchors_in(target)


def test_every_link_and_anchor_resolves():
    links = [(page, link) for page in PAGES for link in links_in(page) if "://" not in link]
    broken = {f"{page.relative_to(ROOT)}: {link}" for page, link in links if not resolves(page, link)}
    assert links
    assert not broken, "\n".join(sorted(broken))


def test_every_page_and_anchor_named_outside_the_manual_exists():
    """Comments, messages, sample configurations and units send their readers to the manual too."""
    folders = "ittod", "config", "systemd", "examples", "benchmarks", "tests", ".ci"
    files = [ROOT / "Makefile", ROOT / "pyproject.toml", ROOT / "setup.py"]
    files += [path for folder in folders for path in (ROOT / folder).rglob("*") if path.is_file()]
    named = [
        (path, link.decode())
        for path in files
        if path.suffix not in BUILT
        for link in re.findall(rb"\bdocs/[\w/-]+\.\w+(?:#[\w-]+)?", path.read_bytes())
    ]
    broken = {f"{path.relative_to(ROOT)}: {link}" for path, link in named if not resolves(ROOT / "README.md", link)}
    assert {path.relative_to(ROOT).parts[0] for path, _ in named} >= {"ittod", "config"}
    assert not broken, "\n".join(sorted(broken))


def test_the_readme_lists_every_page():
    linked = {ROOT / link.partition("#")[0] for link in links_in(ROOT / "README.md")}
    assert set(PAGES) - linked == {ROOT / "README.md"}
