"""Alters records that are already encoded. It is needed seldom, so it need not be fast."""

import json
import re
import struct
from typing import Any

_WAS = re.compile(rb',"was":"[^"]*"')

# The binary layout, as in docs/subscribe/binary.md.
_BATCH_HEADER = struct.Struct("<2xHII36x")  # kind, record size, length
_FLAGS_AT = {1: 77, 2: 69, 3: 69}  # by kind
_BEST_LEVELS = slice(16, 56)
_BEST_SYMBOL = slice(56, 77)
_BEST_FIRM = 88
_STALE = 1
_WITHDRAWN = 8
_MAKE_STALE = bytes(flags | _STALE for flags in range(256))
_MAKE_FRESH = bytes(flags if flags & _WITHDRAWN else flags & ~_STALE for flags in range(256))


def with_stale_mark(records: bytes, stale: bool, binary: bool) -> bytes:
    """The same records, all marked stale or all marked fresh. A withdrawn book stays stale."""
    if binary:
        return _translate_flags(records, _MAKE_STALE if stale else _MAKE_FRESH)
    # Quotes in text from the wire are escaped, so these bytes can only be the key itself.
    if stale:
        return records.replace(b',"stale":false', b',"stale":true')
    return b"".join(
        line if b',"withdrawn":true' in line else line.replace(b',"stale":true', b',"stale":false')
        for line in records.splitlines(keepends=True)
    )


def _translate_flags(batches: bytes, table: bytes) -> bytes:
    data = bytearray(batches)
    end = 0
    while end < len(data):
        kind, record_size, length = _BATCH_HEADER.unpack_from(data, end)
        start = end + _BATCH_HEADER.size
        end = start + length
        flags = slice(start + _FLAGS_AT[kind], end, record_size)
        data[flags] = data[flags].translate(table)
    return bytes(data)


def withdrawal(book: bytes, old_symbol: bytes, binary: bool) -> bytes:
    """The records that withdraw what a subscriber holds under `old_symbol`, made from the instrument's present book.

    They are empty and stale, so that a program which knows nothing of `withdrawn` does not trust the old book either.
    """
    if binary:
        best = bytearray(book)
        best[_BEST_LEVELS] = bytes(len(best[_BEST_LEVELS]))
        best[_BEST_SYMBOL] = old_symbol.ljust(len(best[_BEST_SYMBOL]), b"\0")
        best[_FLAGS_AT[1]] = _STALE | _WITHDRAWN
        best[_BEST_FIRM] = 0
        return bytes(best)
    record = json.loads(book)
    record.pop("was", None)
    record |= {key: 0 for key in record if key.endswith("_size")}
    record |= {"stale": True, "bids": [], "asks": [], "bid_firm": False, "ask_firm": False, "withdrawn": True}
    old = old_symbol.decode("latin-1")
    lines = _line(record | {"symbol": old})
    if record["symbol"] != old:
        # `was` makes such a program forget the old symbol altogether.
        lines += _line(record | {"was": old})
    return lines


def without_was(book: bytes) -> bytes:
    return _WAS.sub(b"", book)


def _line(record: dict[str, Any]) -> bytes:
    return json.dumps(record, separators=(",", ":")).encode() + b"\n"
