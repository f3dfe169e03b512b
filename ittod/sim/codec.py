"""A stream of operations with whole times and references, to and from any feed's messages."""

from functools import cache

from ittod.feeds.table import Action, Feed
from ittod.sim.layout import Layout, Values, key_of, layouts

SECOND = 1_000_000_000
MILLISECOND = 1_000_000

_BASE_STEP = 1024
_OFFSETS = 1 << 32


class _Forms:
    """The messages that do one thing, shortest first, told apart by the roles that only some of them have."""

    def __init__(self, members: list[Layout]) -> None:
        members.sort(key=lambda layout: layout.message.length)
        roles = [frozenset(key_of(field) for field in layout.message.fields if field.role) for layout in members]
        self._optional = frozenset.union(*roles) - frozenset.intersection(*roles)
        self._by_roles: dict[frozenset[str], list[Layout]] = {}
        for layout, keys in zip(members, roles, strict=True):
            self._by_roles.setdefault(keys & self._optional, []).append(layout)
        self._members = members
        self.references = members[0].references

    def pack(self, values: Values) -> bytes:
        for layout in self._by_roles[self._optional.intersection(values)] if self._optional else self._members:
            if data := layout.pack(values):
                return data
        raise ValueError(f"no form of {self._members[0].message.name} holds {values}")


@cache
def _forms(feed: Feed) -> dict[Action | str, _Forms]:
    members: dict[Action | str, list[Layout]] = {}
    for layout in layouts(feed).values():
        members.setdefault(layout.message.name if layout.action is Action.NOTICE else layout.action, []).append(layout)
    return {operation: _Forms(group) for operation, group in members.items()}


def marker(letter: str, next_seq: int) -> bytes:
    """The message that ends a spin or a replay."""
    return letter.encode() + b"%20d" % next_seq


class Encoder:
    """Appends messages to `out`, with the clock and base messages that they need before them."""

    def __init__(self, feed: Feed, rebase_every: int | None = None) -> None:
        self.out: list[bytes] = []
        self._forms = _forms(feed)
        self._clocked = Action.CLOCK in feed.actions
        self._milliseconds = any("millisecond" in layout.keys for layout in layouts(feed).values())
        self._based = Action.BASE in feed.actions
        self._rebase_every = rebase_every
        self._since_base = 0
        self._second = self._millisecond = -1
        self._base: int | None = None

    def encode(self, operation: Action | str, ts: int, values: Values) -> None:
        """`operation` is an action, or a notice's name. `values` is used up."""
        forms = self._forms[operation]
        values["timestamp"] = self.set_clock(ts) if self._clocked else ts
        if self._based and (forms.references or "refs" in values):
            self._make_relative(ts, forms.references, values)
        self.out.append(forms.pack(values))

    def set_clock(self, ts: int) -> int:
        """Brings a feed with clock messages to `ts`, and returns the nanoseconds past its second."""
        second, nanoseconds = divmod(ts, SECOND)
        if second != self._second:
            self._second, self._millisecond = second, -1
            self.out.append(self._forms[Action.CLOCK].pack({"second": second}))
        if self._milliseconds and nanoseconds // MILLISECOND != self._millisecond:
            self._millisecond = nanoseconds // MILLISECOND
            self.out.append(self._forms[Action.CLOCK].pack({"millisecond": self._millisecond}))
        return nanoseconds

    def set_base(self, ts: int, base: int) -> None:
        self._since_base = 0
        if base != self._base:
            self._base = base
            self.encode(Action.BASE, ts, {"base": base})

    def _make_relative(self, ts: int, keys: tuple[str, ...], values: Values) -> None:
        refs = [values[key] for key in keys] or values["refs"]
        lowest, base = min(refs), self._base
        self._since_base += 1
        if base is None or lowest < base or max(refs) - base >= _OFFSETS or self._since_base == self._rebase_every:
            base = lowest - lowest % _BASE_STEP
            self.set_base(ts, base)
        for key in keys:
            values[key] -= base
        if not keys:
            values["refs"] = [ref - base for ref in refs]


class Decoder:
    """Follows a stream's clock and base. `ts` is the time of the last message."""

    def __init__(self, feed: Feed) -> None:
        self.ts = self.second = self.base = 0
        self._layouts = layouts(feed)

    def decode(self, data: bytes) -> tuple[Action, Values] | None:
        """None for a type that the feed lacks. Raises MalformedError."""
        layout = self._layouts.get(data[:1])
        if layout is None:
            return None
        values = layout.unpack(data)
        if "timestamp" in values:
            self.ts = self.second * SECOND + values["timestamp"]
        elif layout.action is Action.CLOCK:
            self.second = values.get("second", self.second)
            self.ts = self.second * SECOND + values.get("millisecond", 0) * MILLISECOND
        if "base" in values:
            self.base = values["base"]
        elif self.base:
            for key in layout.references:
                values[key] += self.base
            if "refs" in values:
                values["refs"] = [ref + self.base for ref in values["refs"]]
        return layout.action, values
