"""Files that hold only messages: behind lengths, behind zeroed lengths, or one to a line."""

import codecs
from collections.abc import Iterable, Iterator

from ittod.entries import Marker, Run
from ittod.feeds.table import MARKER, Feed
from ittod.files.stream import Chunks, FileError, Stream
from ittod.transport.framing import read_lines, read_unprefixed, walk

_LONGEST = 0xFFFF


def prefixed(stream: Stream, seq: int) -> Iterator[Run | Marker]:
    while len(head := stream.peek(2)) == 2:
        length = int.from_bytes(head)
        data = stream.available(2 + length + 1)
        if len(data) < 2 + length:
            break
        if data == b"\0\0":  # A closing zero length. Anywhere else it is an empty message.
            stream.skip(2)
        elif length == MARKER.length and data[2:3] == b"M":
            if not data[3:23].strip().isdigit() or not 0 < int(data[3:23]) < 1 << 63:
                raise FileError(f'the "M" message at byte {stream.offset} holds no sequence number')
            yield Marker(seq := int(data[3:23]), stream.read(2 + length))
        else:
            count, end = walk(data[:-1] if data.endswith(b"\0\0") else data, markers=True)
            count, end = (count, end) if count else (1, 2 + length)
            yield Run(seq, count, stream.read(end))
            seq += count
    stream.finish("the message" if head else None)


def _lengths(feed: Feed) -> bytes:
    fixed = {ord(message.type): message.length for message in feed.messages if not message.repeated}
    return bytes(fixed.get(letter, 0) for letter in range(256))


def unprefixed_fits(sample: bytes, candidates: Iterable[Feed]) -> list[Feed]:
    """The feeds whose lengths lead furthest from one zeroed prefix to the next."""
    reach = {feed: len(read_unprefixed(sample, _lengths(feed))) for feed in candidates if not feed.text}
    reach = {feed: end + (sample[end : end + 2] in (b"", b"\0", b"\0\0")) for feed, end in reach.items() if end}
    return [feed for feed, end in reach.items() if end == max(reach.values())]


def restore_lengths(stream: Stream, feed: Feed) -> Chunks:
    """Gives a file with zeroed lengths its lengths back, byte for byte."""
    lengths = _lengths(feed)
    while len(data := stream.available(2048)) > 2:
        message = feed.by_type.get(chr(data[2]))
        if message is None or data[:2] != b"\0\0":
            raise FileError(f"its lengths are zeroed, and no {feed.name} message starts at byte {stream.offset}")
        body = read_unprefixed(data, lengths)
        if not body:
            length = message.length
            if message.repeated:
                length += int.from_bytes(data[length : length + 2]) * message.repeated.length
            body = min(length, _LONGEST).to_bytes(2) + stream.peek(2 + length)[2:]
        stream.skip(len(body))
        yield body
    yield stream.read(2)
    stream.finish()


def is_text(head: bytes) -> bool:
    """A length that starts with a printable byte would be over 8,000, which no message is."""
    boms = codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE
    return head.startswith(boms) or all(32 <= byte < 127 or byte in b"\r\n" for byte in head[:2])


def _from_utf16(stream: Stream) -> Chunks:
    decoder = codecs.getincrementaldecoder("utf-16")("replace")
    while data := stream.read(1 << 18):
        yield decoder.decode(data).encode("latin-1", "replace")
    stream.finish()


def lines(stream: Stream, feed: Feed, seq: int) -> Iterator[Run]:
    if stream.peek(2) in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        stream = Stream(_from_utf16(stream))
    elif stream.peek(3) == codecs.BOM_UTF8:
        stream.skip(3)
    old_mac = b"\n" not in stream.peek(256) and b"\r" in stream.peek(256)[:-1]
    while data := stream.available(_LONGEST + 1):
        body, end = read_lines(data.replace(b"\r", b"\n") if old_mac else data)
        if not end:
            if len(data) > _LONGEST:
                raise FileError(f"the line at byte {stream.offset} is over {_LONGEST} bytes; this is no feed's file")
            last = data.rstrip(b"\r")
            message = feed.by_type.get(last[:1].decode("latin-1"))
            if last and (message is None or len(last) < message.length):
                stream.finish("the line")
            body, end = len(last).to_bytes(2) + last if last else b"", len(data)
        stream.skip(end)
        if count := walk(body)[0]:
            yield Run(seq, count, body)
            seq += count
    stream.finish()
