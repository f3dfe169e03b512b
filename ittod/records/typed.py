"""The socket's JSON records as typed objects. docs/subscribe/socket.md says what each key means."""

import re
from decimal import Decimal
from typing import Any, get_args

import msgspec


class Level(msgspec.Struct, array_like=True, frozen=True, gc=False):
    price: Decimal
    size: int
    count: int | None


class Record(msgspec.Struct, tag_field="type", omit_defaults=True):
    """Anything that a subscription gives."""


class _Market(Record):
    channel: str
    seq: int
    ts: int
    stale: bool


class Book(_Market, tag="book", gc=False):
    symbol: str
    state: str
    bids: list[Level]
    asks: list[Level]
    state_code: str | None = None
    open: bool | None = None
    was: str | None = None
    condition: str | None = None
    bid_market_size: int | None = None
    bid_customer_size: int | None = None
    bid_professional_size: int | None = None
    ask_market_size: int | None = None
    ask_customer_size: int | None = None
    ask_professional_size: int | None = None
    withdrawn: bool = False
    operational_halt: bool = False
    emergency: bool = False
    reason: str | None = None
    reg_sho_action: str | None = None
    recv_ts: int | None = None
    bid_firm: bool | None = None  # None only from a daemon older than release 0.3
    ask_firm: bool | None = None
    venue: str | None = None

    @property
    def bid(self) -> Level | None:
        return self.bids[0] if self.bids else None

    @property
    def ask(self) -> Level | None:
        return self.asks[0] if self.asks else None


class Stats(_Market, tag="stats", gc=False):
    symbol: str
    last: Decimal
    open: Decimal
    high: Decimal
    low: Decimal
    volume: int
    complete: bool
    venue: str | None = None


class Trade(_Market, tag="trade", gc=False):
    symbol: str
    price: Decimal
    size: int
    kind: str
    match: int
    side: str | None = None
    cross: int | None = None
    condition: str | None = None
    cross_type: str | None = None
    recv_ts: int | None = None
    venue: str | None = None


class Break(_Market, tag="break", gc=False):
    symbol: str | None
    price: Decimal | None
    size: int | None
    match: int
    cross: int | None = None
    condition: str | None = None
    recv_ts: int | None = None
    venue: str | None = None


class Order(_Market, tag="order", gc=False):
    symbol: str
    action: str
    cause: str
    ref: int
    side: str
    price: Decimal
    size: int
    priority: int
    attribution: str | None = None
    recv_ts: int | None = None
    capacity: str | None = None
    implied: bool = False
    quote: bool = False
    venue: str | None = None


class _Detailed(_Market, kw_only=True):
    """`details` holds the keys that differ from feed to feed."""

    details: dict[str, Any] = {}


class Instrument(_Detailed, tag="instrument"):
    symbol: str
    id: int | None
    underlying: str
    expiry: str | None = None  # Text, because a feed can name a day that no calendar has.
    right: str | None = None
    strike: Decimal | None = None
    tradable: bool | None = None
    venue: str | None = None


class Imbalance(_Detailed, tag="imbalance"):
    symbol: str
    void: bool = False
    auction: str | None = None
    paired_size: int | None = None
    imbalance_size: int | None = None
    imbalance_side: str | None = None
    price: Decimal | None = None
    over: bool = False
    venue: str | None = None


class Event(_Detailed, tag="event"):
    symbol: str | None
    event: str
    recv_ts: int | None = None
    venue: str | None = None


class Channel(Record, tag="channel"):
    channel: str
    state: str
    stale: bool
    session: str | None
    seq: int
    feed: str | None = None
    reason: str = ""
    date: str | None = None
    group: str | None = None
    venue: str | None = None


class Reset(Record, tag="reset"):
    channel: str
    reason: str


class ResetEnd(Record, tag="reset_end"):
    channel: str


class Removed(Record, tag="removed"):
    channel: str


class ChannelsChanged(Record, tag="channels_changed"):
    pass


class Missed(Record, tag="missed"):
    channel: str
    session: str | None
    first: int
    last: int | None


class SnapshotEnd(Record, tag="snapshot_end"):
    unreachable: dict[str, str] = {}
    missing_venues: list[str] = []


class Unheard(Record, tag="unheard"):
    """The client gives it after `snapshot_end`, whenever these change."""

    sockets: list[str]  # that have never answered
    venues: list[str]  # that were asked for, and that no daemon has


class Update(Record, tag="update"):
    """The client gives it when the filter begins to change, and `update_end` when every daemon has followed."""


class UpdateEnd(Record, tag="update_end"):
    pass


class SessionEnd(Record, tag="session_end"):
    channel: str


class Heartbeat(Record, tag="heartbeat"):
    pass


class Status(Record, tag="status"):
    channels: list[dict[str, Any]]
    daemon: dict[str, Any] = {}
    daemons: list[dict[str, Any]] = []
    unreachable: dict[str, str] = {}


class Hello(Record, tag="hello"):
    protocol: int
    version: str
    features: list[str] = []


class KnownTrade(msgspec.Struct, frozen=True, gc=False):
    """Enough of a trade or break to tell it from another stream's under the same number."""

    seq: int
    ts: int
    match: int


class Position(Record, tag="position"):
    channel: str
    session: str | None
    seq: int
    trade: KnownTrade | None


class Subscribed(Record, tag="subscribed"):
    id: int
    channel_changes: int = 0


class Unsubscribed(Record, tag="unsubscribed"):
    id: int


class Updated(Record, tag="updated"):
    id: int
    count: int


class Error(Record, tag="error"):
    code: str
    message: str


class Shutdown(Record, tag="shutdown"):
    pass


class _Kind(msgspec.Struct):
    type: str


_Data = Book | Stats | Trade | Break | Order | Instrument | Imbalance | Event
_Control = Channel | Reset | ResetEnd | Missed | SnapshotEnd | SessionEnd | Heartbeat | Status
_OfFilters = Unheard | Update | UpdateEnd | Updated
_OfReloads = Removed | ChannelsChanged
_Known = _Data | _Control | _OfFilters | _OfReloads | Hello | Position | Subscribed | Unsubscribed | Error | Shutdown
_TAGS = {kind.__struct_config__.tag for kind in get_args(_Known)}
_PRICE = re.compile(r"-?\d+\.\d{4,8}", re.ASCII)
OSI = re.compile(r"(.{1,6}?)(\d\d)(\d\d)(\d\d)([CP])(\d{8})", re.ASCII)  # root, year, month, day, right, strike
_decode = msgspec.json.Decoder(_Known).decode


def decode_line(line: bytes) -> Record | None:
    """None for a type that this release does not know. Raises ValueError if the line is no record."""
    try:
        record: Record = _decode(line)
    except msgspec.ValidationError:
        if msgspec.json.decode(line, type=_Kind).type in _TAGS:
            raise
        return None
    if isinstance(record, _Detailed):
        record.details = {
            key: Decimal(value) if isinstance(value, str) and _PRICE.fullmatch(value) else value
            for key, value in msgspec.json.decode(line).items()
            if key != "type" and key not in record.__struct_fields__
        }
    return record


def plain_symbol(symbol: str) -> str:
    """The form in which symbols are compared."""
    return symbol.replace(" ", "").upper()


def option_root(symbol: str) -> str | None:
    """The root of an OSI symbol, such as AAPL. None if the symbol does not name one option."""
    found = OSI.fullmatch(plain_symbol(symbol))
    return found[1] if found else None
