"""The links between the manual's pages. Links to the web are not followed."""

from tests.docs.pages import PAGES, anchors_in, links_in
from tests.harness import ROOT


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
