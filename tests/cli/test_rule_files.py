"""The commands on small files that were once misread, made by a generator that shares no code with ittod."""

import pytest

from tests.harness import SHARED, ittod, needs_shared, records

pytestmark = needs_shared


def run(command, *arguments):
    result = ittod(command, *arguments, cwd=SHARED / "inputs/rules")
    assert result.returncode == 0, result.stderr
    found = records(result.stdout)
    assert not any(each["stale"] for each in found)
    return found


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("itch5-day.bin --snapshot itch5-spin-G.bin", {"bids": [["150.0000", 100, 1]], "asks": [["150.1000", 100, 1]]}),
        ("itch5-ophalt.bin", {"state": "halted"}),
        ("itch5-ophalt.bin --market B", {"state": "trading"}),
        ("itch4-emc.bin", {"state": "halted"}),
        ("itto-zero-refs.bin", {"bids": [], "asks": [["1.1000", 7, 1], ["1.1100", 7, 1]]}),
        ("itto-executed-then-update.bin", {"bids": [["1.0000", 3, 1]]}),
    ],
)
def test_books(arguments, expected):
    [book] = run("book", "--json", *arguments.split())
    assert {key: book[key] for key in expected} == expected


@pytest.mark.parametrize(
    ("arguments", "key", "expected"),
    [
        ("trades itch5-trades.bin", "side", [None, None, None]),
        ("trades itch5-trades.bin", "cross_type", [None, "H", "C"]),
        ("events itch5-trades.bin", "cross_type", [None, None, "O"]),
        ("trades itto-cross.bin", "cross_type", ["P", "O"]),
        ("imbalances itto21-clear-noii.txt", "void", [None, True]),
        ("imbalances itto30-noii.bin", "imbalance_price", ["1.0000"]),
        ("orders itto-priority-day.bin --snapshot itto-priority-spin.bin", "ref", [100, 200, 204]),
    ],
)
def test_exports(arguments, key, expected):
    assert [each.get(key) for each in run("export", "--stream", *arguments.split())] == expected
