"""Turns operations into any feed's messages, and back.

An operation has a whole timestamp and whole references. Some feeds send the seconds in a clock message, and send
references as offsets from a base. The encoder and the decoder hide both.
"""

from functools import cache

from ittod.feeds.table import Action, Feed
from ittod.sim.layout import Layout, Values, key_of, layouts

SECOND = 1_000_000_000
MILLISECOND = 1_000_000

_BASE_STEP = 1024  # A base is a multiple of this.
_OFFSET_LIMIT = 1 << 32


class _Forms:
    """The messages that do one thing, such as the short and the long form of an add."""

    def __init__(self, forms: list[Layout]) -> None:
        self._forms = sorted(forms, key=lambda form: form.message.length)
        self.references = self._forms[0].references
        # Some forms have a role that others lack, such as an attribution. Such roles decide which forms can be used.
        roles = [frozenset(key_of(field) for field in form.message.fields if field.role) for form in self._forms]
        self._optional_roles = frozenset.union(*roles) - frozenset.intersection(*roles)
        self._by_optional_roles: dict[frozenset[str], list[Layout]] = {}
        for form, own_roles in zip(self._forms, roles, strict=True):
            self._by_optional_roles.setdefault(own_roles & self._optional_roles, []).append(form)

    def pack(self, values: Values) -> bytes:
        """Uses the shortest form that has the roles in `values`, and is wide enough for them."""
        forms = self._forms
        if self._optional_roles:
            forms = self._by_optional_roles[self._optional_roles.intersection(values)]
        for form in forms:
            if data := form.pack(values):
                return data
        raise ValueError(f"no form of {self._forms[0].message.name} holds {values}")


@cache
def _forms(feed: Feed) -> dict[Action | str, _Forms]:
    members: dict[Action | str, list[Layout]] = {}
    for layout in layouts(feed).values():
        operation = layout.message.name if layout.action is Action.NOTICE else layout.action
        members.setdefault(operation, []).append(layout)
    return {operation: _Forms(group) for operation, group in members.items()}


def marker(letter: str, next_seq: int) -> bytes:
    """The message that ends a spin or a replay."""
    return letter.encode() + b"%20d" % next_seq


class Encoder:
    """Appends messages to `messages`, with the clock and base messages that they need before them."""

    def __init__(self, feed: Feed, rebase_every: int | None = None) -> None:
        self.messages: list[bytes] = []
        self._forms = _forms(feed)
        self._has_clock = Action.CLOCK in feed.actions
        self._has_milliseconds = any("millisecond" in layout.keys for layout in layouts(feed).values())
        self._has_base = Action.BASE in feed.actions
        self._rebase_every = rebase_every
        self._since_base = 0
        self._second = -1
        self._millisecond = -1
        self._base: int | None = None

    def encode(self, operation: Action | str, ts: int, values: Values) -> None:
        """`operation` is an action, or a notice's name. It changes `values`."""
        forms = self._forms[operation]
        values["timestamp"] = self.set_clock(ts) if self._has_clock else ts
        if self._has_base and (forms.references or "refs" in values):
            self._make_relative(ts, forms.references, values)
        self.messages.append(forms.pack(values))

    def set_clock(self, ts: int) -> int:
        """Brings a feed with clock messages to `ts`, and returns the nanoseconds past its second."""
        second, nanoseconds = divmod(ts, SECOND)
        if second != self._second:
            self._second = second
            self._millisecond = -1
            self.messages.append(self._forms[Action.CLOCK].pack({"second": second}))
        if self._has_milliseconds and nanoseconds // MILLISECOND != self._millisecond:
            self._millisecond = nanoseconds // MILLISECOND
            self.messages.append(self._forms[Action.CLOCK].pack({"millisecond": self._millisecond}))
        return nanoseconds

    def set_base(self, ts: int, base: int) -> None:
        self._since_base = 0
        if base != self._base:
            self._base = base
            self.encode(Action.BASE, ts, {"base": base})

    def _make_relative(self, ts: int, keys: tuple[str, ...], values: Values) -> None:
        """Turns references into offsets: those under `keys` or, if there are no keys, the list under "refs"."""
        refs = [values[key] for key in keys] or values["refs"]
        lowest = min(refs)
        base = self._base
        self._since_base += 1
        is_due = self._since_base == self._rebase_every
        if base is None or is_due or lowest < base or max(refs) - base >= _OFFSET_LIMIT:
            base = lowest - lowest % _BASE_STEP
            self.set_base(ts, base)
        for key in keys:
            values[key] -= base
        if not keys:
            values["refs"] = [ref - base for ref in refs]


class Decoder:
    """Follows a stream's clock and base. `ts` is the time of the last message."""

    def __init__(self, feed: Feed) -> None:
        self.ts = 0
        self.second = 0
        self.base = 0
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
