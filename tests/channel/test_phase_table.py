from pathlib import Path

from ittod.channel.phases import Phase


def test_the_manual_lists_the_phases_in_their_order():
    books = {True: "fresh", False: "stale"}
    rows = [f"| `{each.name.lower()}` | `{each.state}` | {books[each.is_fresh]} | {each.condition} |" for each in Phase]
    assert "\n".join(rows) in (Path(__file__).parents[2] / "docs/recovery.md").read_text()
