"""What the comparison of two sets of books notices, and what it leaves alone since no snapshot can show it."""

import pytest

from ittod.book.books import Books
from ittod.book.comparison import Comparison
from ittod.feeds import FEEDS
from tests.harness import body
from tests.plain_book import directory, message

BASE = [
    directory(1),
    directory(2),
    message("H", 1, b"T"),
    message("a", 4, b"B", 1, 150, 10),
    message("a", 8, b"B", 1, 150, 5),
    message("j", 12, 16, 2, 100, 1, 110, 2),
]


def compared(ours, theirs, budget=1):
    both = [Books(FEEDS["itto-4.0"]), Books(FEEDS["itto-4.0"])]
    for books, extra in zip(both, (ours, theirs), strict=True):
        books.apply(body(*BASE, *extra), 1)
    comparison = Comparison(*both)
    while not comparison.step(budget):
        pass
    return comparison


@pytest.mark.parametrize(
    ("ours", "theirs", "what"),
    [
        ([message("D", 4)], [], ["reference 4"]),
        ([], [message("D", 4)], ["reference 4"]),
        ([message("X", 4, 1)], [], ["reference 4"]),
        ([message("X", 4, 1)], [message("X", 8, 1)], ["reference 8", "reference 4"]),
        ([message("a", 20, b"B", 1, 150, 1)], [message("a", 20, b"S", 1, 150, 1)], ["reference 20"]),
        ([message("a", 20, b"B", 1, 150, 1)], [message("a", 20, b"B", 1, 151, 1)], ["reference 20"]),
        ([message("a", 20, b"B", 1, 150, 1)], [message("a", 24, b"B", 1, 150, 1)], ["reference 24", "reference 20"]),
        ([message("H", 1, b"H")], [], ["state"]),
        ([], [directory(3)], ["instrument"]),
        ([directory(3), message("a", 20, b"B", 3, 150, 1)], [], ["instrument"]),
    ],
)
def test_each_kind_of_difference_is_named(ours, theirs, what):
    comparison = compared(ours, theirs)
    assert comparison.differing == 1
    assert sorted(example["what"] for example in comparison.examples) == sorted(what)


@pytest.mark.parametrize(
    "ours",
    [[], [message("j", 20, 24, 1, 0, 0, 0, 0)], [directory(3)], [message("H", 2, b"T")]],
    ids=["nothing", "sides of size zero", "an empty instrument", "a state that the snapshot does not give"],
)
def test_what_a_snapshot_need_not_show_is_no_difference(ours):
    comparison = compared(ours, [], budget=1000)
    assert (comparison.differing, comparison.books, comparison.sides, comparison.shared_sides) == (0, 2, 4, 4)
