"""The compiled core equals a plain Python book, on any messages at all, however they are batched."""

from random import Random

import pytest

from tests.book.reading import Follower, present
from tests.harness import essentials
from tests.plain_book import PlainBook, directory, message

# Few values, so that references collide, go missing and come back.
REF = [0, 1, *range(3_000_000_000, 3_000_000_040, 4), 1 << 32, (1 << 64) - 1]
OPTION = [1, 2, 0xFFFFFFFF]
CENTS = [0, 1, 2, 3, 0xFFFF]
PRICE = [-(1 << 31), -100, 0, 100, 150, 200, (1 << 31) - 1]
SMALL = [0, 1, 2, 5, 0xFFFF]
SIZE = [0, 1, 2, 5, 0xFFFFFFFF]
NUMBER = [1, 2, 3, 4]
SIDE, FLAG, STATE = ([letter.encode() for letter in letters] for letters in ("BBBSSS?", "YYNN?", "HTBS?"))
FIELDS = {
    "H": (OPTION, STATE), "O": (OPTION, FLAG), "a": (REF, SIDE, OPTION, CENTS, SMALL),
    "A": (REF, SIDE, OPTION, PRICE, SIZE), "j": (REF, REF, OPTION, CENTS, SMALL, CENTS, SMALL),
    "J": (REF, REF, OPTION, PRICE, SIZE, PRICE, SIZE), "E": (REF, SIZE, NUMBER, NUMBER),
    "C": (REF, NUMBER, NUMBER, FLAG, PRICE, SIZE), "X": (REF, SIZE), "u": (REF, REF, CENTS, SMALL),
    "U": (REF, REF, PRICE, SIZE), "D": (REF,), "G": (REF, FLAG, PRICE, SIZE), "Y": (REF, REF), "B": (NUMBER, NUMBER),
    "k": (REF, REF, REF, REF, CENTS, SMALL, CENTS, SMALL), "K": (REF, REF, REF, REF, PRICE, SIZE, PRICE, SIZE),
    "P": (SIDE, OPTION, NUMBER, NUMBER, PRICE, SIZE), "Q": (OPTION, NUMBER, NUMBER, FLAG, PRICE, SIZE),
}  # fmt: skip


def any_message(rng):
    letter = rng.choice(["R", *FIELDS])
    option = rng.choice(OPTION)
    if letter == "R":
        data = directory(option, strike=option % 9 * 100 + rng.choice(NUMBER) * 10, tradable=rng.choice(FLAG))
    else:
        data = message(letter, *map(rng.choice, FIELDS[letter]))
    return rng.choice([data[:-1], data + b"?", b"", b"~" + data]) if rng.random() < 0.1 else data


def check(batches):
    plain = PlainBook()
    follower = Follower("book", "trades", "orders")
    told = {}
    sides = {}
    trades = []
    for batch in batches:
        for data in batch:
            plain.apply(data)
        for record in follower.apply(*batch):
            if record["type"] == "book":
                told[record["symbol"]] = record
            elif record["type"] != "order":
                trades.append((record["type"], record["symbol"], record["price"], record["size"]))
            elif record["action"] == "delete":
                del sides[record["ref"]]
            else:
                sides[record["ref"]] = record["symbol"], record["side"] == "sell", record["size"]
    books = plain.books()
    assert essentials(present(follower.books)) == books
    assert essentials(told[symbol] for symbol in books) == books
    assert trades == plain.trades
    assert sides == {ref: (side[0].symbol, side[1], side[3]) for ref, side in plain.sides.items()}
    assert follower.books.faults == plain.faults
    queues = {}
    for order in present(follower.books, "orders"):
        queues.setdefault(order["symbol"], []).append(order["ref"])
    assert queues == plain.queues()


@pytest.mark.parametrize("first", range(0, 400, 100))
def test_any_messages(first):
    for seed in range(first, first + 100):
        print("seed", seed)
        rng = Random(seed)
        check([any_message(rng) for _ in range(rng.randrange(50))] for _ in range(5))


@pytest.mark.parametrize(("seed", "options", "prices"), [(1, 3000, 8), (2, 2, 5000)], ids=["wide", "deep"])
def test_books_that_outgrow_every_table(seed, options, prices):
    rng = Random(seed)
    resting = []
    messages = []
    for serial in range(30_000):
        new = 3_000_000_000 + 4 * serial
        terms = rng.randrange(prices) * 100, rng.randrange(4)
        if not resting or rng.random() < (0.6 if serial < 24_000 else 0.1):
            messages.append(message("A", new, rng.choice([b"B", b"S"]), rng.randrange(options), *terms))
            resting.append(new)
            continue
        at = rng.randrange(len(resting))
        resting[at], resting[-1] = resting[-1], resting[at]
        if rng.random() < 0.5:
            messages.append(message("D", resting.pop()))
        else:
            messages.append(message("U", resting[-1], new, *terms))
            resting[-1] = new
    check(messages[at : at + 7500] for at in range(0, len(messages), 7500))
