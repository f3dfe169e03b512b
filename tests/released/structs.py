"""The binary structs as they were released, and what each holds for a JSON record.

Release 0.2.0 added `recv_ts` at the end of each, and put a trade's `cross_type` in a spare byte.
"""

import struct
from decimal import Decimal

BATCH = struct.Struct("<BBHIII32s")
BEST = struct.Struct("<QQqQqQII21sBccQ")
TRADE = struct.Struct("<QQqQQIBccc21sB2xQ")
ORDER = struct.Struct("<QQQqII4sBcBx21sB2xQ")
KINDS = [None, "execution", "hidden", "cross", "report", "break"]
ACTIONS = [None, "add", "change", "delete"]
CAUSES = ["snapshot", "add", "execute", "cancel", "replace", "update", "delete", "directory"]
SIDES = {"buy": b"B", "sell": b"S", None: b"\0"}
RELEASED_BEST_FLAGS = 0b1111


def fixed(price):
    return int(Decimal(price or 0) * 10_000)


def padded(text, size):
    return (text or "").encode().ljust(size, b"\0")


def unpack_best(data):
    """A later release may give a meaning to further flags."""
    *head, flags, state, condition, recv_ts = BEST.unpack_from(data)
    return *head, flags & RELEASED_BEST_FLAGS, state, condition, recv_ts


def as_best(book):
    (bid, bid_size, bid_count), (ask, ask_size, ask_count) = ((book[key] or [(0, 0, 0)])[0] for key in ("bids", "asks"))
    flags = book["stale"] | {True: 2, False: 4, None: 0}[book["open"]]
    return (
        book["seq"], book["ts"], fixed(bid), bid_size, fixed(ask), ask_size, bid_count, ask_count,
        padded(book["symbol"], 21), flags, padded(book["state_code"], 1), b"\0", book["recv_ts"] or 0,
    )  # fmt: skip


def as_trade(trade):
    return (
        trade["seq"], trade["ts"], fixed(trade["price"]), trade["size"], trade["match"], trade.get("cross", 0),
        KINDS.index(trade["kind"]), SIDES[trade["side"]], b"\0", padded(trade.get("cross_type"), 1),
        padded(trade["symbol"], 21), trade["stale"], trade["recv_ts"] or 0,
    )  # fmt: skip


def as_order(order):
    return (
        order["seq"], order["ts"], order["ref"], fixed(order["price"]), order["size"], order["priority"],
        padded(order.get("attribution"), 4), ACTIONS.index(order["action"]), SIDES[order["side"]],
        CAUSES.index(order["cause"]), padded(order["symbol"], 21), order["stale"], order["recv_ts"] or 0,
    )  # fmt: skip
