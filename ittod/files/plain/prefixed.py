"""Plain files in which each message is behind its length, and how damage to them is noticed.

The runs are not numbered yet, and each system event starts a run, so that `days` can see where a day begins.
"""

import re
from collections.abc import Iterator

from ittod.disk.stream import ByteStream, DamageError, FileError
from ittod.entries import Marker, Run, Tainted
from ittod.files.scan import LONGEST_MESSAGE, ordinary_messages
from ittod.transport.framing import walk

MARKER_LETTERS = b"MG"

_RUN_BYTES = 1 << 20  # Each run costs as much Python as a thousand messages cost the core, so runs are long.
_MARKER = re.compile(rb"\0\x15[MG](?=.{20}\Z)[ 0]*([1-9]\d{0,17}) *", re.DOTALL)
ZEROS = bytes(4)  # One zero length closes a file or is an empty message. Two in a row are damage.
_SHORTEST_HOLE = 16
_LONGEST_ODD_MESSAGE = 64  # A longer one with no type letter is likely to be several messages, read out of step.
_SOUND_MESSAGES = 3  # After an odd message, this many show that the lengths still lead from one to the next.


def marker_in(block: bytes) -> Marker | None:
    """For one message behind its length."""
    digits = _MARKER.fullmatch(block)
    return Marker(int(digits[1]), block) if digits else None


def zeros_at(offset: int) -> FileError:
    return FileError(f"it has a run of zeros at byte {offset}, as a crash or a broken download leaves")


def prefixed(stream: ByteStream) -> Iterator[Run | Marker | Tainted]:
    while True:
        data, start = stream.window(len(ZEROS))
        count, end = ordinary_messages(data, start, _RUN_BYTES)
        if count:
            stream.skip(end - start)
            yield Run(0, count, data[start:end])
        elif start == len(data):
            break
        else:
            yield from _one_message(stream)
    stream.finish()


def _one_message(stream: ByteStream) -> Iterator[Run | Marker | Tainted]:
    """Takes the next message with care, looking at what follows it."""
    head = stream.peek(len(ZEROS))
    if _is_hole(stream, 0):
        raise zeros_at(stream.offset)
    size = 2 + int.from_bytes(head[:2])
    if size == 2 and (len(head) == 2 or _day_opens_after_zero(stream)):
        stream.skip(2)  # A closing zero length.
        return
    if len(head) == len(ZEROS) and _is_nonsense(stream, 0):
        raise DamageError(f"it stops making sense at byte {stream.offset}, where no message starts")
    at_hand = stream.available(0, size + 1)
    if len(at_hand) == size and at_hand[-1]:  # Nothing follows yet, and a pipe may stay quiet for long.
        stream.skip(size)
        yield marker_in(at_hand) or Run(0, 1, at_hand)
        return
    ahead = stream.peek(size + len(ZEROS))
    if len(ahead) < size:
        stream.finish("the message")
    if ahead[size - 1 :] == b"\0" + ZEROS:  # The zeros may have taken the place of this message's end.
        raise zeros_at(stream.offset + len(ahead[:size].rstrip(b"\0")))
    if not _is_hole(stream, size) and _is_nonsense(stream, size):
        yield Tainted(f"the file stops making sense at byte {stream.offset + size}")
    block = stream.read(size)
    yield marker_in(block) or Run(0, 1, block)


def _is_hole(stream: ByteStream, at: int) -> bool:
    """Whether a run of zeros begins that far ahead. A few zeros among other bytes are a field, read out of step."""
    return stream.peek(at + len(ZEROS))[at:] == ZEROS and not any(stream.peek(at + _SHORTEST_HOLE)[at:])


def _day_opens_after_zero(stream: ByteStream) -> bool:
    """Whether the zero length closes a file that another was joined to, which opens with a clock or an event."""
    following = stream.peek(2 + 2 + 13)[2:]
    if following[:3] == b"\0\5T":
        following = stream.peek(2 + 7 + 2 + 13)[9:]
    length = int.from_bytes(following[:2])
    return following[2:3] == b"S" and following[length + 1 : length + 2] == b"O"


def _starts_message(head: bytes) -> bool:
    """A head that is cut short gets the benefit of the doubt."""
    length = int.from_bytes(head[:2].ljust(2, b"\0"))
    return length <= LONGEST_MESSAGE and (len(head) < 3 or (length > 0 and 32 < head[2] < 127))


def _is_nonsense(stream: ByteStream, at: int) -> bool:
    """Whether the lengths have lost their way, that far ahead. One odd message among sound ones is let through."""
    head = stream.peek(at + 3)[at:]
    if _starts_message(head):
        return False
    if int.from_bytes(head[:2].ljust(2, b"\0")) > _LONGEST_ODD_MESSAGE:
        return True
    for _ in range(_SOUND_MESSAGES):
        at += 2 + int.from_bytes(head[:2])
        ahead = stream.peek(at + 3)
        head = ahead[at:]
        if len(ahead) < at or not _starts_message(head):
            return True
        if not head:
            break
    return False


def runs_of(body: bytes) -> Iterator[Run | Marker]:
    """Cuts whole messages as `prefixed` does."""
    start = 0
    while start < len(body):
        count, end = ordinary_messages(body, start, _RUN_BYTES)
        if not count:
            count, end = walk(body, start, 1)
        part = body[start:end]
        yield marker_in(part) or Run(0, count, part)
        start = end
