"""Cuts the messages of some instruments out of a day, following their references."""

import json
from collections.abc import Iterator, Sequence

from ittod.entries import Entry, SpinData, SpinEnd, SpinStart
from ittod.feeds import FEEDS
from ittod.feeds.table import Action, Feed, Kind, Message, Role
from ittod.files.join import plain_day
from ittod.files.remarks import Remarks
from ittod.files.sieve import Sieve
from ittod.output.decoder import Decoder
from ittod.records.nearest import unmatched
from ittod.records.typed import plain_symbol

_NAME_ROLES = {
    Role.TICKER,
    Role.ROOT,
    Role.YEAR,
    Role.MONTH,
    Role.MONTH_CODE,
    Role.DAY,
    Role.STRIKE,
    Role.DENOMINATOR,
    Role.RIGHT,
}
_OLD_REFERENCES = (Role.REF, Role.ASK_REF)
_NEW_REFERENCES = (Role.NEW_REF, Role.ASK_NEW_REF)
_ENDS_A_REFERENCE = (Action.DELETE, Action.DELETE_QUOTE, Action.REPLACE, Action.REPLACE_QUOTE)
_KEYS = {Role.ID, Role.REF, Role.MATCH, Role.COUNT}
_ALWAYS_LOOKED_AT = (Action.DIRECTORY, Action.BREAK, Action.DELETE_BLOCK)


def _covering(spans: list[tuple[int, int]]) -> tuple[int, int]:
    """The offset and length of the one span that reaches from the first of them to the end of the last."""
    start, _ = spans[0]
    last_offset, last_length = spans[-1]
    return start, last_offset + last_length - start


class _Fields:
    """Where one type of message says what it is about."""

    def __init__(self, message: Message) -> None:
        self.message = message
        self.spans = {field.role: (offset, field.length) for offset, field in message.placed() if field.role}
        self.digits = any(field.kind is Kind.DIGITS for field in message.fields)
        named = [span for role, span in self.spans.items() if role in _NAME_ROLES]
        self.name = _covering(named) if named else None
        self.references = [self.spans[role] for role in _OLD_REFERENCES if role in self.spans]
        # In ITCH 5.0 a notice to the whole market has a stock locate too, which is zero.
        self.is_general = not self.name and (message.action is Action.NOTICE or not self.spans.keys() & _KEYS)

    def text(self, data: bytes, span: tuple[int, int]) -> bytes:
        return data[span[0] : span[0] + span[1]]

    def number(self, data: bytes, role: Role) -> int:
        """Zero if the message has no such field."""
        field = self.text(data, self.spans.get(role, (0, 0)))
        if not self.digits:
            return int.from_bytes(field)
        return int(field) if field.strip().isdigit() else 0


class SymbolFilter:
    """Keeps what books of the symbols need: their own messages, the market's notices, and the clocks between.

    Messages that cannot be understood are kept too, since nothing shows whose they are.
    """

    def __init__(self, feed: Feed, symbols: Sequence[str]) -> None:
        self._symbols = symbols
        self._wanted = {plain_symbol(symbol) for symbol in symbols}
        self._known: dict[str, str] = {}  # every symbol and underlying so far, with its underlying
        self._feed = feed
        self.reset()

    def reset(self) -> None:
        """Forgets every id and reference, as a new day requires."""
        self._sieve = Sieve()
        self._names: set[bytes] = set()
        self._matches: set[tuple[int, int]] = set()
        self._clocks: dict[str, tuple[int, bytes]] = {}  # the latest clocks and base, until a message needs them
        ids = (name[1:] for name in self._wanted if name[:1] == "#" and name.isascii())
        self._sieve.ids.update(int(digits) for digits in ids if digits.isdigit() and len(digits) < 20)
        self._learn_types()

    def go_on_from(self, spin: "SymbolFilter") -> None:
        """Takes up the ids and references that another filter found in a snapshot, whose layout may differ."""
        self._known |= spin._known
        self._sieve = spin._sieve
        self._names = spin._names
        self._clocks = {}
        self._learn_types()

    def _learn_types(self) -> None:
        feed = self._feed
        self._decoder = Decoder(feed)
        self._types = {ord(message.type): _Fields(message) for message in feed.messages}
        if Action.BASE not in feed.actions:
            self._sieve.base = 0
        self._sieve.forget_types()
        for letter, fields in self._types.items():
            if not fields.is_general and fields.message.action not in _ALWAYS_LOOKED_AT:
                number = fields.spans.get(Role.ID)
                length = fields.message.shortest
                self._sieve.add_type(letter, length, fields.digits, fields.name, number, fields.references)

    def pick(self, body: bytes, seq: int) -> list[tuple[int, bytes]]:
        """The messages that are kept, each behind its length and with its number. Bodies must come in order."""
        kept: list[tuple[int, bytes]] = []
        at = 0
        while True:
            skipped, at = self._sieve.skip(body, at)
            if at == len(body):
                return kept
            seq += skipped
            end = at + 2 + int.from_bytes(body[at : at + 2])
            if block := self._keep(body[at:end], seq):
                kept += self.take_clocks()
                kept.append((seq, block))
            at = end
            seq += 1

    def take_clocks(self) -> list[tuple[int, bytes]]:
        """The latest clocks and base that have not been given yet."""
        waiting = list(self._clocks.values())
        self._clocks.clear()
        return waiting

    def warnings(self) -> list[str]:
        return unmatched(self._symbols, self._known)

    def _keep(self, block: bytes, seq: int) -> bytes | None:
        data = block[2:]
        fields = self._types.get(data[0])
        if fields is None or len(data) < fields.message.shortest:
            return block
        action = fields.message.action
        if action in (Action.CLOCK, Action.BASE):
            if action is Action.BASE:
                self._sieve.base = fields.number(data, Role.BASE)
            self._clocks.pop(fields.message.type, None)
            self._clocks[fields.message.type] = seq, block
            return None
        if action is Action.DELETE_BLOCK:
            return self._own_part_of_block(fields, data)
        if fields.is_general:
            return block
        trade = fields.number(data, Role.CROSS), fields.number(data, Role.MATCH)
        number = fields.number(data, Role.ID)
        if action is Action.BREAK:
            return block if trade in self._matches or number in self._sieve.ids else None
        if fields.name and not self._is_wanted(fields, block) and number not in self._sieve.ids:
            return None
        if number:
            self._sieve.ids.add(number)
            self._known[f"#{number}"] = f"#{number}"
        if Role.MATCH in fields.spans:
            self._matches.add(trade)
        self._follow_references(fields, data)
        return block

    def _is_wanted(self, fields: _Fields, block: bytes) -> bool:
        assert fields.name
        data = block[2:]
        name = fields.text(data, fields.name)
        if name in self._names:
            return True
        names = [json.loads(self._decoder.decode(block, None)).get("symbol", "")]
        if span := fields.spans.get(Role.UNDERLYING) or fields.spans.get(Role.ROOT):
            names.append(fields.text(data, span).decode("latin-1").rstrip(" \0"))
        self._known |= dict.fromkeys(filter(None, names), names[-1])
        if self._wanted.isdisjoint(map(plain_symbol, names)):
            # An option with an id is never named again, so a million such names need not be kept.
            is_named_again = Role.TICKER in fields.spans or Role.ID not in fields.spans
            if is_named_again and fields.number(data, Role.ID) not in self._sieve.ids:
                self._sieve.other_names.add(name)
            return False
        self._sieve.other_names.discard(name)
        self._names.add(name)
        return True

    def _follow_references(self, fields: _Fields, data: bytes) -> None:
        def references(roles: tuple[Role, ...]) -> list[int]:
            return [self._sieve.base + fields.number(data, role) for role in roles if role in fields.spans]

        if fields.message.action in (Action.ADD, Action.ADD_QUOTE):
            self._sieve.references.update(references(_OLD_REFERENCES))
        elif fields.message.action in _ENDS_A_REFERENCE:
            self._sieve.references.difference_update(references(_OLD_REFERENCES))
            self._sieve.references.update(references(_NEW_REFERENCES))
        self._sieve.references.discard(0)  # Every one-sided quote has it, for its absent half.

    def _own_part_of_block(self, fields: _Fields, data: bytes) -> bytes | None:
        """A block delete can name the orders of many options. The others' would be unknown references."""
        assert fields.message.repeated
        start = fields.message.length
        width = fields.message.repeated.length
        deltas = [data[at : at + width] for at in range(start, len(data) - width + 1, width)]
        deltas = deltas[: fields.number(data, Role.COUNT)]
        own = [delta for delta in deltas if self._sieve.base + int.from_bytes(delta) in self._sieve.references]
        if not own:
            return None
        self._sieve.references.difference_update(self._sieve.base + int.from_bytes(delta) for delta in own)
        count_at, count_length = fields.spans[Role.COUNT]
        message = data[:count_at] + len(own).to_bytes(count_length) + b"".join(own)
        return len(message).to_bytes(2) + message


def plain_day_of(symbols: Sequence[str], feed: Feed, entries: Iterator[Entry], remarks: Remarks) -> Iterator[bytes]:
    """As `plain_day`, but only the bodies of those symbols' messages. A snapshot shows which references are theirs."""
    wanted = SymbolFilter(feed, symbols)

    def noting_snapshots() -> Iterator[Entry]:
        spin = wanted
        for entry in entries:
            match entry:
                case SpinStart(layout):
                    spin = SymbolFilter(FEEDS[layout], symbols)
                case SpinData(body):
                    spin.pick(body, 0)
                case SpinEnd():
                    wanted.go_on_from(spin)
            yield entry

    for run in plain_day(noting_snapshots(), remarks):
        yield b"".join(block for _, block in wanted.pick(run.body, run.seq))
    for warning in wanted.warnings():
        remarks.warn(warning)
