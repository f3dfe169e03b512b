"""The binary batches of docs/subscribe/binary.md. NumPy is loaded when the first is decoded."""

import struct
from functools import cache
from typing import TYPE_CHECKING, Any

from ittod.records.typed import KnownTrade, Record

if TYPE_CHECKING:
    import numpy

MAGIC = 0xB1
HEADER = struct.Struct("<BBHIII32s")  # magic, version, kind, record size, length, subscription, channel

_TRADE_IDENTITY = struct.Struct("<QQ16xQ")  # seq, ts, match
_KINDS = {1: "best", 2: "trade", 3: "order"}
# Each field's name, NumPy format and offset. Fields that were added later come last, wherever they lie.
_FIELDS = {
    "best": [
        ("seq", "<u8", 0),
        ("ts", "<u8", 8),
        ("bid_price", "<i8", 16),
        ("bid_size", "<u8", 24),
        ("ask_price", "<i8", 32),
        ("ask_size", "<u8", 40),
        ("bid_count", "<u4", 48),
        ("ask_count", "<u4", 52),
        ("symbol", "S21", 56),
        ("flags", "u1", 77),
        ("state", "S1", 78),
        ("condition", "S1", 79),
        ("recv_ts", "<u8", 80),
        ("firm", "u1", 88),
    ],
    "trade": [
        ("seq", "<u8", 0),
        ("ts", "<u8", 8),
        ("price", "<i8", 16),
        ("size", "<u8", 24),
        ("match", "<u8", 32),
        ("cross", "<u4", 40),
        ("kind", "u1", 44),
        ("side", "S1", 45),
        ("condition", "S1", 46),
        ("symbol", "S21", 48),
        ("flags", "u1", 69),
        ("cross_type", "S1", 47),
        ("recv_ts", "<u8", 72),
    ],
    "order": [
        ("seq", "<u8", 0),
        ("ts", "<u8", 8),
        ("ref", "<u8", 16),
        ("price", "<i8", 24),
        ("size", "<u4", 32),
        ("priority", "<u4", 36),
        ("attribution", "S4", 40),
        ("action", "u1", 44),
        ("side", "S1", 45),
        ("cause", "u1", 46),
        ("symbol", "S21", 48),
        ("flags", "u1", 69),
        ("recv_ts", "<u8", 72),
        ("capacity", "u1", 47),
        ("origin", "u1", 70),
    ],
}


class Batch(Record, tag="batch", eq=False):
    channel: str
    kind: str
    records: "numpy.ndarray[Any, numpy.dtype[numpy.void]]"


@cache
def dtype(kind: str, record_size: int) -> "numpy.dtype[numpy.void]":
    """The size comes from the batch: a later daemon's records have more fields, and an earlier one's have fewer."""
    import numpy

    fields = [(name, form, offset) for name, form, offset in _FIELDS[kind] if offset < record_size]
    names, formats, offsets = zip(*fields, strict=True)
    return numpy.dtype({"names": names, "formats": formats, "offsets": offsets, "itemsize": record_size})


def decode_batch(frame: bytes) -> Batch | None:
    """None for a kind that this release does not know."""
    import numpy

    _, _, number, record_size, _, _, channel = HEADER.unpack_from(frame)
    if (kind := _KINDS.get(number)) is None:
        return None
    records = numpy.frombuffer(frame, dtype(kind, record_size), offset=HEADER.size)
    return Batch(_name(channel), kind, records)


def last_trade(frame: bytes) -> tuple[str, KnownTrade] | None:
    """The channel and the newest trade, if this is a batch of trades."""
    _, _, number, record_size, length, _, channel = HEADER.unpack_from(frame)
    if _KINDS.get(number) != "trade" or not length:
        return None
    seq, ts, match = _TRADE_IDENTITY.unpack_from(frame, len(frame) - record_size)
    return _name(channel), KnownTrade(seq, ts, match)


def last_seq(frame: bytes) -> tuple[str, int]:
    """The channel and the `seq` of a batch's last record. Every kind of record begins with its `seq`."""
    _, _, _, record_size, length, _, channel = HEADER.unpack_from(frame)
    seq = int.from_bytes(frame[-record_size:][:8], "little") if length else 0
    return _name(channel), seq


def _name(padded: bytes) -> str:
    return padded.rstrip(b"\0").decode()
