"""Reads the `times` of a run or a packet: pairs of a message's number and the time at which it was received."""

import struct

PAIR = struct.Struct("<QQ")


def first_time(times: bytes) -> int:
    """In nanoseconds since 1970, or 0 if it is not known."""
    return int.from_bytes(times[8:16], "little")


def last_time(times: bytes) -> int:
    return int.from_bytes(times[-8:], "little")
