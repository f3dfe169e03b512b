"""The stored formats as docs/maintain/formats.md gives them, sharing no code with the daemon."""

import json
import struct
import zlib

OPENING = 12


def frame(kind, payload):
    head = kind + struct.pack("<II", len(payload), zlib.crc32(payload))
    return head + struct.pack("<I", zlib.crc32(head)) + payload


def frames(data):
    """The kind and payload of each whole record."""
    at = OPENING
    while at + 13 <= len(data) and (end := at + 13 + int.from_bytes(data[at + 1 : at + 5], "little")) <= len(data):
        kind = data[at : at + 1]
        payload = data[at + 13 : end]
        assert data[at:end] == frame(kind, payload)
        yield kind, payload
        at = end


def header(path):
    return json.loads(next(frames(path.read_bytes()))[1])


def change_header(path, **changes):
    """It keeps its length, so that a checkpoint's offset still holds."""
    data = path.read_bytes()
    old = next(frames(data))[1]
    new = json.dumps(json.loads(old) | changes, separators=(",", ":")).encode().ljust(len(old))
    assert len(new) == len(old)
    path.write_bytes(data[:OPENING] + frame(b"H", new) + data[OPENING + 13 + len(old) :])


def last_seq(path):
    """The last message that a journal accounts for."""
    next_seq = 1
    for kind, payload in frames(path.read_bytes()):
        if kind in b"R]G":
            next_seq = int.from_bytes(payload[:8], "little")
            at = 8
            while at < len(payload):
                next_seq += 1
                at += 2 + int.from_bytes(payload[at : at + 2], "big")
        elif kind == b"W":
            next_seq = 1
    return next_seq - 1


def _integers(data):
    value = shift = 0
    for byte in data:
        value |= (byte & 0x7F) << shift
        shift += 7
        if byte < 0x80:
            yield value
            value = shift = 0


def receive_times(path):
    """The pairs of all the `A` records, as the time from each message's number on."""
    times = {}
    for kind, payload in frames(path.read_bytes()):
        seq = time = 0
        integers = _integers(payload if kind == b"A" else b"")
        for seq_step, time_step in zip(integers, integers, strict=True):
            seq += seq_step
            time += -(time_step + 1) // 2 if time_step % 2 else time_step // 2
            times[seq] = time
    return times


def _instrument(take):
    _, _, _, sides, symbol, _, _, parts = take("<QQII21sBBB")
    for _ in ("directory", "imbalance"):
        take(f"{take('<QBB')[2]}s")
    for bit, layout in (1, "<QqqqqQ"), (2, "<qqII6IB"), (4, "21s"), (8, "4sBB"):
        if parts & bit:
            take(layout)
    return symbol.rstrip(b"\0").decode(), [take("<QqIIIB") for _ in range(sides)]


def checkpoint_contents(path):
    """Each symbol's sides, and the trades, with every byte accounted for."""
    (_, head), *pieces, end = frames(path.read_bytes())
    assert ({kind for kind, _ in pieces}, end) == ({b"P"}, (b"E", b""))
    summary = json.loads(head)["books"]
    data = b"".join(payload for _, payload in pieces)
    at = 0

    def take(layout):
        nonlocal at
        at += struct.calcsize(layout)
        return struct.unpack_from(layout, data, at - struct.calcsize(layout))

    sides = dict(_instrument(take) for _ in range(summary["instruments"]))
    trade_layout = {52: "<QQQqQIIBBBB", 61: "<QQQqQIIBBBBQB"}[summary.get("trade_size", 52)]
    trades = [take(trade_layout) for _ in range(summary["trades"])]
    assert at == len(data)
    return sides, trades
