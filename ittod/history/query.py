"""What is asked of a recording. The commands and `Day` check their arguments here alike."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal, SupportsIndex, cast, get_args

from ittod.disk.stream import ChoiceError
from ittod.history.moments import Interval, Time, Window, parse_interval, parse_window

Names = str | Iterable[str]
Prices = Literal["float", "decimal", "fixed"]
Hours = Literal["all", "regular"]

STREAMS = ("book", "stats", "instruments", "imbalances", "trades", "orders", "events")  # as on the socket
TABLES = ("bbo", "depth", "bars", "tbbo", "best", *STREAMS)
MOST_LEVEL_COLUMNS = 1000

_MOST_LEVELS = 2**31
_BAR = "1min"


@dataclass(frozen=True)
class Query:
    table: str
    symbols: tuple[str, ...] = ()
    depth: int = 10
    window: Window = field(default_factory=Window)
    every: int = 0  # in nanoseconds; 0 gives every change
    prices: Prices = "float"
    is_regular: bool = False  # whether bars cover the regular session alone

    @property
    def needs_books(self) -> bool:
        return self.table in ("bbo", "depth", "best", "book")


def parse_query(
    table: str,
    *,
    symbols: Names | None = None,
    depth: int = 10,
    start: Time | None = None,
    end: Time | None = None,
    every: Interval | None = None,
    prices: str = "float",
    hours: str = "all",
) -> Query:
    table = one_of(TABLES, table, "table")
    if every is not None and table not in ("bbo", "depth", "bars"):
        raise ChoiceError(f"an interval applies to bbo, depth and bars, and not to {table}")
    if every is None and table == "bars":
        every = _BAR
    is_regular = one_of(get_args(Hours), hours, "choice of hours") == "regular"
    if is_regular and table != "bars":
        raise ChoiceError(f"regular hours apply to bars, and not to {table}; give the times instead")
    check_depth(depth)
    if table == "depth":
        check_level_columns(depth)
    return Query(
        table,
        listed(symbols),
        1 if table == "bbo" else depth,
        parse_window(start, end),
        0 if every is None else parse_interval(every),
        cast(Prices, one_of(get_args(Prices), prices, "form of prices")),
        is_regular,
    )


def one_of(known: tuple[str, ...], given: str, what: str) -> str:
    name = given.strip().lower()
    if name not in known:
        raise ChoiceError(f"there is no {what} {name!r}; choose from {', '.join(known)}")
    return name


def listed(names: Names | None) -> tuple[str, ...]:
    if names is None:
        return ()
    if isinstance(names, str):
        return (names,)
    return tuple(map(str, names))  # The items of an Arrow column are not yet text.


def check_depth(depth: int) -> None:
    if not isinstance(depth, SupportsIndex) or not 0 <= depth <= _MOST_LEVELS:
        raise ChoiceError(f"the depth is a number of levels, or 0 for all, and cannot be {depth!r}")


def check_level_columns(depth: int) -> None:
    if not 0 < depth <= MOST_LEVEL_COLUMNS:
        raise ChoiceError(f"each level has columns of its own, so give a depth from 1 to {MOST_LEVEL_COLUMNS}")
