"""Files that hold only messages: behind lengths, behind zeroed lengths, or one to a line."""

import codecs
import re
from collections.abc import Callable, Iterable, Iterator

from ittod.entries import Marker, Run
from ittod.feeds.table import MARKER, Feed, Kind
from ittod.files.stream import Chunks, FileError, Stream
from ittod.transport.framing import read_lines, read_unprefixed, walk

_LONGEST = 0xFFFF
_MARKER = re.compile(rb"[MG][ 0]*([1-9]\d{0,17}) *")


def prefixed(stream: Stream, seq: int) -> Iterator[Run | Marker]:
    while len(head := stream.peek(2)) == 2:
        length = int.from_bytes(head)
        data = stream.available(2 + length + 1)
        if len(data) < 2 + length:
            break
        if data == b"\0\0":  # A closing zero length. Anywhere else it is an empty message.
            stream.skip(2)
        elif length == MARKER.length and (digits := _MARKER.fullmatch(data, 2, 2 + length)):
            yield Marker(seq := int(digits[1]), stream.read(2 + length))
        else:
            count, end = walk(data[:-1] if data.endswith(b"\0\0") else data, markers=b"MG")
            count, end = (count, end) if count else (1, 2 + length)
            yield Run(seq, count, stream.read(end))
            seq += count
    stream.finish("the message" if head else None)


def _lengths(feed: Feed) -> bytes:
    fixed = {ord(message.type): message.length for message in feed.messages if not message.repeated}
    return bytes(fixed.get(letter, 0) for letter in range(256))


def unprefixed_fits(sample: bytes, candidates: Iterable[Feed]) -> dict[Feed, int]:
    """The feeds whose lengths lead from one zeroed prefix to the next, each with how far they do."""
    reach = {feed: len(read_unprefixed(sample, _lengths(feed))) for feed in candidates if not feed.text}
    sound = {
        feed: end
        for feed, end in reach.items()
        if not any(sample[end : end + 2]) and sample[end + 2 : end + 3].decode("latin-1") in ("", *feed.by_type)
    }
    return sound or {feed: end for feed, end in reach.items() if end == max(reach.values()) > 0}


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
    """A length that starts with a printable byte would be over 2,000, which no message is."""
    boms = codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE
    return head.startswith(boms) or all(32 <= byte < 127 or byte in b"\t\r\n" for byte in head[:2])


def _from_utf16(stream: Stream) -> Chunks:
    decoder = codecs.getincrementaldecoder("utf-16")("replace")
    while data := stream.read(1 << 18):
        yield decoder.decode(data).replace("\ufeff", "").encode("latin-1", "replace")
    stream.finish()


def _tidier(feed: Feed) -> Callable[[bytes], bytes]:
    """Editors trim the blanks that end a line, or leave more, and joined files have a byte-order mark inside."""
    trimmed = b"|".join(
        b"%b.{%d,%d}" % (item.type.encode(), item.length - last.length - (last.length == 1), item.length - 2)
        for item in feed.messages
        if (last := item.fields[-1]).kind is Kind.ALPHA and (last.length > 1 or last.name.endswith("indicator"))
    )
    short = re.compile(rb"\n(?:%b)(?=\n)" % trimmed)

    def pad(line: re.Match[bytes]) -> bytes:
        return line[0].ljust(1 + feed.by_type[chr(line[0][1])].length)

    def tidy(text: bytes) -> bytes:
        text = b"\n" + text.replace(codecs.BOM_UTF8, b"").replace(b"\r", b"\n")
        if b" \n" in text or b"\t" in text:
            text = b"\n".join([line.rstrip(b" \t") for line in text.split(b"\n")])
        return short.sub(pad, text)

    return tidy


def lines(stream: Stream, feed: Feed, seq: int) -> Iterator[Run]:
    if stream.peek(2) in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        stream = Stream(_from_utf16(stream))
    tidy = _tidier(feed)
    while data := stream.available(_LONGEST, _LONGEST):  # So that no line can be longer.
        if end := max(data.rfind(b"\n"), data.rfind(b"\r")) + 1:
            body = read_lines(tidy(data[:end]))[0]
        elif len(data) == _LONGEST:
            raise FileError(f"the line at byte {stream.offset} is {_LONGEST} bytes or more; this is no feed's file")
        else:
            # With no line end, only its length shows that the last message is whole.
            last = data.removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a")
            message = feed.by_type.get(last[:1].decode("latin-1"))
            if last.strip() and (message is None or len(last) < message.length):
                stream.finish("the line")
            body, end = read_lines(tidy(last + b"\n"))[0], len(data)
        stream.skip(end)
        if count := walk(body)[0]:
            yield Run(seq, count, body)
            seq += count
    stream.finish()
