"""Plain files whose lengths are zeroed or absent. A feed's table says where each message ends."""

from collections.abc import Iterable, Iterator

from ittod.disk.stream import ByteStream, DamageError, FileError
from ittod.entries import Marker, Run, Tainted
from ittod.feeds import FEEDS
from ittod.feeds.table import Feed
from ittod.files.plain.prefixed import ZEROS, marker_in, runs_of, zeros_at
from ittod.files.scan import LONGEST_MESSAGE, add_lengths
from ittod.transport.framing import walk

_STEP = 1 << 18
_LOOKAHEAD_BYTES = 128 << 20  # to tell the feed


def has_zeroed_lengths(head: bytes) -> bool:
    return head[:2] == b"\0\0" and head[2:3].isalpha()


def _lengths(feed: Feed) -> bytes:
    fixed = {ord(message.type): message.length for message in feed.messages if not message.repeated}
    return bytes(fixed.get(letter, 0) for letter in range(256))


def _fits(sample: bytes, zeros: int, candidates: Iterable[Feed]) -> dict[Feed, int]:
    """The feeds whose lengths lead from one message to the next, each with how far they do."""
    reach = {feed: add_lengths(sample, 0, _lengths(feed), zeros)[1] for feed in candidates if not feed.text}
    sound = {}
    for feed, end in reach.items():
        letter = sample[end + zeros : end + zeros + 1].decode("latin-1")
        if not any(sample[end : end + zeros]) and letter in ("", *feed.by_type):
            sound[feed] = end
    return sound or {feed: end for feed, end in reach.items() if end == max(reach.values()) > 0}


def feed_by_lengths(stream: ByteStream, zeros: int) -> Feed:
    """Feeds that tie cut the file alike, and are told apart later."""
    size = 1 << 16
    fits = {feed: 0 for feed in FEEDS.values() if feed.live}
    while True:
        sample = stream.peek(size)
        fits = _fits(sample, zeros, fits)
        if len(fits) < 2 or len(sample) < size or size >= _LOOKAHEAD_BYTES:
            break
        size = min(size * 4, _LOOKAHEAD_BYTES)
    form = "its lengths are zeroed" if zeros else "it has no lengths"
    if not fits:
        raise FileError(f"{form} from byte 0, and it fits no known feed")
    if len(set(fits.values())) > 1:
        names = " or ".join(feed.name for feed in fits)
        raise FileError(f"{form}, and up to byte {len(sample)} it could be {names}; choose with --feed")
    return next(iter(fits))


def lengthless(stream: ByteStream, feed: Feed, zeros: int) -> Iterator[Run | Marker | Tainted]:
    """For a file that has `zeros` zero bytes where each length should be."""
    lengths = _lengths(feed)
    while len(head := stream.peek(zeros + 1)) > zeros:
        data, start = stream.window(LONGEST_MESSAGE)
        body, _ = add_lengths(data[start : start + _STEP], 0, lengths, zeros)
        count = walk(body)[0] - 1  # The last is left until what follows it has been seen.
        if count > 0:
            body = body[: walk(body, 0, count)[1]]
            stream.skip(len(body) - count * (2 - zeros))
            yield from runs_of(body)
        else:
            yield from _one_lengthless_message(stream, feed, zeros)
    stream.finish("the message" if head not in (b"", b"\0\0") else None)


def _one_lengthless_message(stream: ByteStream, feed: Feed, zeros: int) -> Iterator[Run | Marker | Tainted]:
    def type_at(at: int) -> str:
        head = stream.peek(at + zeros + 1)[at:]
        return "\0" if any(head[:zeros]) else head[zeros:].decode("latin-1")

    if stream.peek(len(ZEROS)) == ZEROS and type_at(2) not in feed.by_type:
        raise zeros_at(stream.offset)
    if stream.peek(len(ZEROS)) == ZEROS:
        stream.skip(2)  # A closing zero length, before another file.
        return
    message = feed.by_type.get(type_at(0))
    if message is None:
        raise DamageError(f"it has no lengths, and no {feed.name} message starts at byte {stream.offset}")
    size = zeros + message.length
    if message.repeated:
        size += int.from_bytes(stream.peek(size)[-2:]) * message.repeated.length
    ahead = stream.peek(size + len(ZEROS) + 1)
    if len(ahead) < size:
        stream.finish("the message")
    if size > LONGEST_MESSAGE:
        raise DamageError(f"it stops making sense at byte {stream.offset}")
    zeros_follow = ahead[size:].startswith(ZEROS)
    if zeros_follow and not any(ahead[size - 1 :]):
        raise zeros_at(stream.offset + len(ahead.rstrip(b"\0")))
    if not zeros_follow and type_at(size) not in ("", *feed.by_type):
        yield Tainted(f"the file stops making sense at byte {stream.offset + size}")
    block = (size - zeros).to_bytes(2) + stream.read(size)[zeros:]
    yield marker_in(block) or Run(0, 1, block)
