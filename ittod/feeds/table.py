"""The language in which a feed is written: messages, their fields, and what each does to a book."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import cached_property


class Action(Enum):
    """What a message does. docs/book-rules.md has the rules."""

    NOTICE = auto()  # passed on as an event; only a system event can also have an `Effect`
    CLOCK = auto()
    BASE = auto()
    DIRECTORY = auto()
    TRADING_ACTION = auto()
    OPERATIONAL_HALT = auto()
    REG_SHO = auto()
    OPEN = auto()
    ADD = auto()
    ADD_QUOTE = auto()
    EXECUTE = auto()
    CANCEL = auto()
    REPLACE = auto()
    REPLACE_QUOTE = auto()
    UPDATE = auto()
    DELETE = auto()
    DELETE_QUOTE = auto()
    DELETE_BLOCK = auto()
    TOP = auto()
    HIDDEN_TRADE = auto()
    CROSS_TRADE = auto()
    TRADE_REPORT = auto()
    BREAK = auto()
    IMBALANCE = auto()
    MARKER = auto()  # the end of a snapshot or replay


# A message of these is always published as an event. So is a cross in which nothing traded.
EVENT_ACTIONS = frozenset({Action.NOTICE, Action.TRADING_ACTION, Action.OPERATIONAL_HALT, Action.REG_SHO, Action.OPEN})
# These move no side and change no trading state, so the books are still right if one of them cannot be read.
_BOOKLESS_ACTIONS = frozenset({
    Action.NOTICE, Action.CLOCK, Action.REG_SHO, Action.HIDDEN_TRADE, Action.CROSS_TRADE, Action.TRADE_REPORT,
    Action.BREAK, Action.IMBALANCE, Action.MARKER,
})  # fmt: skip

MARKETS = {"Q": "Nasdaq", "B": "Nasdaq Texas, formerly BX", "X": "PSX"}  # as an operational halt names them
# Whose an order is. Checkpoints and binary records give these by their places, so a new one goes at the end.
CAPACITIES = {
    "C": "customer", "P": "professional", "F": "firm", "B": "broker_dealer", "M": "market_maker",
    "O": "away_market_maker", "J": "joint_back_office",
}  # fmt: skip
CAPACITY_WORDS = ("", "unknown", *CAPACITIES.values())
AUCTIONS = {
    "O": "opening", "R": "reopening", "H": "reopening", "C": "closing", "A": "extended_closing",
    "P": "price_improvement", "I": "exposure", "B": "block",
}  # fmt: skip


class Effect(Enum):
    """What a system event does to every instrument."""

    HALT_ALL = auto()
    QUOTE_ONLY = auto()
    RESUME_ALL = auto()
    VOID_IMBALANCES = auto()


class Role(Enum):
    """What a field means to its action. In a two-sided message the roles without ASK_ are the bid's."""

    TIMESTAMP = auto()
    SECOND = auto()
    MILLISECOND = auto()
    BASE = auto()
    EVENT = auto()
    ID = auto()
    TICKER = auto()
    ROOT = auto()
    YEAR = auto()
    MONTH = auto()
    MONTH_CODE = auto()  # A to L are calls and M to X puts, January to December
    DAY = auto()
    STRIKE = auto()
    DENOMINATOR = auto()  # A to E give the strike one to five decimals
    RIGHT = auto()
    UNDERLYING = auto()
    TRADABLE = auto()
    STATE = auto()
    REASON = auto()
    MARKET = auto()
    SIDE = auto()
    ATTRIBUTION = auto()
    REF = auto()
    NEW_REF = auto()
    PRICE = auto()
    SIZE = auto()
    MARKET_SIZE = auto()
    CUSTOMER_SIZE = auto()
    PROFESSIONAL_SIZE = auto()
    ASK_REF = auto()
    ASK_NEW_REF = auto()
    ASK_PRICE = auto()
    ASK_SIZE = auto()
    ASK_MARKET_SIZE = auto()
    ASK_CUSTOMER_SIZE = auto()
    ASK_PROFESSIONAL_SIZE = auto()
    CONDITION = auto()
    MATCH = auto()
    CROSS = auto()
    PRINTABLE = auto()
    CROSS_TYPE = auto()  # on a hidden trade, any letter but N makes it a cross; on an imbalance, its auction
    AUCTION_ID = auto()
    PAIRED_SIZE = auto()
    IMBALANCE_SIZE = auto()
    IMBALANCE_SIDE = auto()
    IMBALANCE_PRICE = auto()  # the price at which those sizes hold
    CAPACITY = auto()
    COUNT = auto()  # how many times the message's `repeated` field follows
    NEXT_SEQ = auto()


REFERENCES = (Role.REF, Role.NEW_REF, Role.ASK_REF, Role.ASK_NEW_REF)
# Records give these roles under keys that are the same for every feed.
_COMMON_ROLES = {
    Role.TIMESTAMP, Role.ID, Role.TICKER, Role.ROOT, Role.YEAR, Role.MONTH, Role.MONTH_CODE, Role.DAY, Role.STRIKE,
    Role.DENOMINATOR, Role.RIGHT, Role.UNDERLYING, Role.TRADABLE,
}  # fmt: skip


class Kind(Enum):
    UNSIGNED = auto()
    SIGNED = auto()
    DIGITS = auto()
    ALPHA = auto()
    RESERVED = auto()


@dataclass(frozen=True)
class Field:
    name: str
    length: int
    kind: Kind
    role: Role | None = None
    decimals: int = 0  # above zero for a price
    optional: bool = False  # a later revision added it at the end, so an older message lacks it

    @property
    def is_detail(self) -> bool:
        """Whether a record of this message passes the field on under its own name."""
        return self.role not in _COMMON_ROLES and self.kind is not Kind.RESERVED and self.name != "tracking_number"


def integer(name: str, length: int, role: Role | None = None) -> Field:
    return Field(name, length, Kind.UNSIGNED, role)


def numeric(name: str, length: int, role: Role | None = None, decimals: int = 0) -> Field:
    return Field(name, length, Kind.DIGITS, role, decimals)


def alpha(name: str, length: int = 1, role: Role | None = None) -> Field:
    return Field(name, length, Kind.ALPHA, role)


def price(name: str, length: int, role: Role | None = None) -> Field:
    """An options price: unsigned cents in two bytes, or signed 1/10000 dollar in four."""
    return Field(name, 2, Kind.UNSIGNED, role, 2) if length == 2 else Field(name, 4, Kind.SIGNED, role, 4)


def stock_price(name: str, role: Role | None = None) -> Field:
    return Field(name, 4, Kind.UNSIGNED, role, 4)


def reserved(length: int) -> Field:
    return Field("reserved", length, Kind.RESERVED)


def added_later(*fields: Field) -> tuple[Field, ...]:
    return tuple(replace(item, optional=True) for item in fields)


@dataclass(frozen=True)
class Message:
    """The fields follow the type letter and one another with no padding."""

    type: str
    name: str
    action: Action
    fields: tuple[Field, ...]
    repeated: Field | None = None

    @cached_property
    def length(self) -> int:
        return 1 + sum(item.length for item in self.fields)

    @cached_property
    def shortest(self) -> int:
        """The length of the message's oldest form."""
        return 1 + sum(item.length for item in self.fields if not item.optional)

    @cached_property
    def roles(self) -> frozenset[Role]:
        return frozenset(item.role for item in self.fields if item.role)

    def placed(self) -> Iterator[tuple[int, Field]]:
        """Each field with its offset in the message."""
        offset = 1
        for item in self.fields:
            yield offset, item
            offset += item.length

    def fits(self, length: int) -> bool:
        if self.repeated:
            return length >= self.length and (length - self.length) % self.repeated.length == 0
        return length in (self.length, self.shortest)


def message(letter: str, name: str, action: Action, *fields: Field, repeated: Field | None = None) -> Message:
    return Message(letter, name, action, fields, repeated)


def headed(header: tuple[Field, ...], *messages: Message) -> tuple[Message, ...]:
    """The same messages, each with the fields of `header` in front of its own."""
    return tuple(replace(item, fields=header + item.fields) for item in messages)


MARKER = message("M", "end_of_snapshot", Action.MARKER, numeric("sequence_number", 20, Role.NEXT_SEQ))
# TotalView-ITCH's GLIMPSE ends with "G". Snapshots that were saved with "M" in its place load as well.
ITCH_MARKERS = replace(MARKER, type="G"), MARKER
IMBALANCE_DIRECTION = alpha("imbalance_direction", 1, Role.IMBALANCE_SIDE)
SECONDS = message("T", "seconds", Action.CLOCK, integer("second", 4, Role.SECOND))
SYSTEM_EVENT = message("S", "system_event", Action.NOTICE, alpha("event_code", 1, Role.EVENT))


@dataclass(frozen=True, eq=False)
class Feed:
    name: str
    messages: tuple[Message, ...]
    states: Mapping[str, str]  # trading state letter to its published name
    buy: str = "B"
    sell: str = "S"
    implied: str = ""  # those of the letters above that mark an order which the exchange derived from a spread
    text: bool = False  # ASCII messages, carried by SoupTCP and MoldUDP
    live: bool = True  # false for a layout that only GLIMPSE uses
    replay_only: bool = False  # Soup ends with "M" and never goes live
    glimpse: str | None = None  # a snapshot layout besides the feed's own
    groups: Mapping[str, str] = field(default_factory=dict)  # group name to the message types it carries
    group: str | None = None
    effects: Mapping[str, Effect] = field(default_factory=dict)  # by a system event's code
    market: str | None = None  # whose operational halts count, on a feed that carries those of all MARKETS

    @cached_property
    def by_type(self) -> dict[str, Message]:
        return {item.type: item for item in self.messages}

    @cached_property
    def actions(self) -> frozenset[Action]:
        return frozenset(item.action for item in self.messages)

    @cached_property
    def roles(self) -> frozenset[Role]:
        return frozenset(role for item in self.messages for role in item.roles)

    @cached_property
    def markers(self) -> bytes:
        """The letters that, with 20 digits after them, end a snapshot or a replay."""
        return "".join(item.type for item in self.messages if item.action is Action.MARKER).encode()

    @property
    def snapshot_end(self) -> str | None:
        """The letter with which Nasdaq ends this feed's snapshot, or None if the feed can have no GLIMPSE."""
        return self.markers[:1].decode() or None

    @property
    def has_books(self) -> bool:
        return bool(self.actions & {Action.ADD, Action.TOP})

    @property
    def has_trades(self) -> bool:
        return bool(self.actions & {Action.EXECUTE, Action.TRADE_REPORT})

    @property
    def queues_by_reference(self) -> bool:
        """Whether a snapshot's order says nothing of the queues, as on the options feeds, which list quotes first."""
        return Action.ADD_QUOTE in self.actions

    @property
    def label(self) -> str:
        return f"{self.name} group {self.group}" if self.group else self.name

    def can_change_books(self, item: Message) -> bool:
        if Role.EVENT in item.roles:  # A system event changes books only on a feed that has emergency halts.
            return Effect.HALT_ALL in self.effects.values()
        return item.action not in _BOOKLESS_ACTIONS

    def in_group(self, group: str) -> "Feed":
        carried = tuple(item for item in self.messages if item.type in self.groups[group])
        return replace(self, messages=carried, group=group)

    def on_market(self, market: str) -> "Feed":
        return self if market == self.market else replace(self, market=market)
