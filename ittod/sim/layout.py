"""One message's bytes, to and from named values.

A value is named after its field's role in lower case, or after the field when it has no role. Prices are in
1/10000 dollar whatever the field's own scale.
"""

import struct
from collections.abc import Callable
from functools import cache, partial
from operator import itemgetter
from typing import Any

from ittod.feeds.table import REFERENCES, Action, Feed, Field, Kind, Message, Role

Values = dict[str, Any]
Convert = Callable[[Any], Any]

_INTEGER_CODES = {1: "B", 2: "H", 4: "I", 8: "Q"}

# What a field holds when the caller gives no value. Other fields without a role are zero or blank.
_DEFAULTS: Values = {
    "auction_id": 0,
    "authenticity": "P",
    "breached_level": "1",
    "buy_sell_indicator": "B",
    "capacity": "C",
    "change_reason": "U",
    "closing_type": "N",
    "condition": " ",
    "cross_type": "O",
    "customer_firm_indicator": "C",
    "etp_flag": "N",
    "financial_status_indicator": "N",
    "imbalance_price": 0,
    "imbalance_side": " ",
    "imbalance_size": 0,
    "interest_flag": "B",
    "inverse_indicator": "N",
    "ipo_flag": "N",
    "ipo_quotation_release_qualifier": "A",
    "ipo_quotation_release_time": 39_600,
    "issue_classification": "C",
    "issue_sub_type": "Z",
    "luld_reference_price_tier": "1",
    "market_category": "Q",
    "market_maker_mode": "N",
    "market_participant_state": "A",
    "mpid": "NSDQ",
    "open_eligibility_status": "N",
    "order_capacity": "C",
    "paired_size": 0,
    "price_variation_indicator": "L",
    "primary_market_maker": "Y",
    "printable": "Y",
    "round_lot_size": 100,
    "round_lots_only": "N",
    "short_sale_threshold_indicator": "N",
    "source": 1,
    "trade_type": "E",
}


class MalformedError(ValueError):
    """The bytes are too few for the layout, or a field holds what it cannot."""


def key_of(field: Field) -> str:
    return field.role.name.lower() if field.role else field.name


def _write_alpha(length: int, text: str) -> bytes:
    if len(text) > length:
        raise OverflowError(text)
    return text.ljust(length).encode("latin-1")


def _read_alpha(raw: bytes) -> str:
    return raw.decode("latin-1").rstrip(" ") or " "


def _write_digits(length: int, number: int) -> bytes:
    if not 0 <= number < 10**length:
        raise OverflowError(number)
    return b"%*d" % (length, number)


def _read_digits(raw: bytes) -> int:
    if not raw.strip(b" ").isdigit():
        raise MalformedError(f"{raw!r} is not a number")
    return int(raw)


def _write_cents(price: int) -> int:
    if price % 100:
        raise OverflowError(price)
    return price // 100


def _coding(field: Field) -> tuple[str, Convert | None, Convert | None]:
    """The field's struct code, and any functions that convert its value for writing and after reading."""
    length = field.length
    if field.kind is Kind.ALPHA:
        return f"{length}s", partial(_write_alpha, length), _read_alpha
    if field.kind is Kind.DIGITS:
        return f"{length}s", partial(_write_digits, length), _read_digits
    if length not in _INTEGER_CODES:
        return f"{length}s", lambda number: number.to_bytes(length), int.from_bytes
    code = _INTEGER_CODES[length].lower() if field.kind is Kind.SIGNED else _INTEGER_CODES[length]
    if field.decimals == 2:
        return code, _write_cents, lambda cents: cents * 100
    if field.decimals > 4:
        scale = 10 ** (field.decimals - 4)
        return code, lambda price: price * scale, lambda fine: fine // scale
    return code, None, None


def _write_month_code_and_strike(values: Values) -> None:
    """ITTO 2.1 has one letter for the month and the right, and a strike of six digits with a letter for its scale."""
    january = "M" if values["right"] == "P" else "A"
    values["month_code"] = chr(ord(january) + values["month"] - 1)
    decimals = 6 - len(str(values["strike"] // 10_000))
    values["denominator"] = "ABCDE"[decimals - 1]
    values["strike"] = values["strike"] * 10**decimals // 10_000


def _read_month_code_and_strike(values: Values) -> None:
    position = ord(values["month_code"]) - ord("A")
    decimals = "ABCDE".find(values["denominator"]) + 1
    if not (0 <= position < 24 and decimals):
        raise MalformedError("no such month code or denominator")
    values["month"] = position % 12 + 1
    values["right"] = "C" if position < 12 else "P"
    values["strike"] = values["strike"] * 10_000 // 10**decimals


class Layout:
    """Packs and unpacks one type of message. The values of its repeated field are the list "refs"."""

    def __init__(self, message: Message) -> None:
        self.message = message
        self.action = message.action
        self.references = tuple(key_of(field) for field in message.fields if field.role in REFERENCES)
        self._has_month_code = Role.MONTH_CODE in message.roles
        self._defaults: Values = {}
        self._writers: list[tuple[int, Convert]] = []
        self._readers: list[tuple[str, Convert]] = []
        codes = ">c"
        keys = ["type"]
        for field in message.fields:
            if field.kind is Kind.RESERVED:
                codes += f"{field.length}x"
                continue
            key = key_of(field)
            code, write, read = _coding(field)
            if write and read:
                self._writers.append((len(keys), write))
                self._readers.append((key, read))
            if key in _DEFAULTS or not field.role or message.action is Action.NOTICE:
                blank = " " if field.kind is Kind.ALPHA else 0
                self._defaults[key] = _DEFAULTS.get(key, blank)
            codes += code
            keys.append(key)
        self.keys = tuple(keys)
        self._letter = message.type.encode()
        self._defaults["type"] = self._letter
        self._in_field_order = itemgetter(*keys)
        self._struct = struct.Struct(codes)
        self._repeated = _coding(message.repeated)[0] if message.repeated else ""

    def pack(self, values: Values) -> bytes | None:
        """The message, or None if a value does not fit its field."""
        values = self._defaults | values
        if self._has_month_code:
            _write_month_code_and_strike(values)
        try:
            tail = b""
            if self._repeated:
                values["count"] = len(values["refs"])
                tail = struct.pack(f">{values['count']}{self._repeated}", *values["refs"])
            row = list(self._in_field_order(values))
            row[0] = self._letter
            for index, write in self._writers:
                row[index] = write(row[index])
            return self._struct.pack(*row) + tail
        except (OverflowError, struct.error):
            return None

    def unpack(self, data: bytes) -> Values:
        if len(data) >= self.message.shortest:  # An older form lacks the last fields, which then read as blanks.
            data = data.ljust(self.message.length)
        try:
            values = dict(zip(self.keys, self._struct.unpack_from(data), strict=True))
            if self._repeated:
                values["refs"] = struct.unpack_from(f">{values['count']}{self._repeated}", data, self._struct.size)
        except struct.error as error:
            raise MalformedError(f"{len(data)} bytes are too few for {self.message.name}") from error
        for key, read in self._readers:
            values[key] = read(values[key])
        if self._has_month_code:
            _read_month_code_and_strike(values)
        return values


@cache
def layouts(feed: Feed) -> dict[bytes, Layout]:
    """The feed's layouts by type letter."""
    return {message.type.encode(): Layout(message) for message in feed.messages}
