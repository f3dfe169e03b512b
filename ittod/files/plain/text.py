"""Plain files with one message to a line, however an editor has saved them."""

import codecs
import re
from collections.abc import Callable, Iterator

from ittod.disk.stream import ByteStream, Chunks, FileError
from ittod.entries import Marker, Run
from ittod.feeds.table import Feed, Kind
from ittod.files.plain.prefixed import runs_of, zeros_at
from ittod.transport.framing import read_lines

_LONGEST_LINE = 0xFFFF


def is_text(head: bytes) -> bool:
    """A length that starts with a printable byte would be over 2,000, which no message is."""
    if head.startswith((codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return True
    first_line = head[:16].partition(b"\n")[0]
    return all(32 <= byte < 127 or byte in b"\t\r\x1a" for byte in first_line)


def _from_utf16(stream: ByteStream) -> Chunks:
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


def lines(stream: ByteStream, feed: Feed) -> Iterator[Run | Marker]:
    if stream.peek(2) in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        stream = ByteStream(_from_utf16(stream))
    tidy = _tidier(feed)
    while data := stream.available(_LONGEST_LINE, _LONGEST_LINE):  # So that no line can be longer.
        data, zero, _ = data.partition(b"\0")
        if end := max(data.rfind(b"\n"), data.rfind(b"\r")) + 1:
            body = read_lines(tidy(data[:end]))[0]
        elif zero:
            raise zeros_at(stream.offset + len(data))
        elif len(data) == _LONGEST_LINE:
            raise FileError(f"the line at byte {stream.offset} is {len(data)} bytes or more; this is no feed's file")
        else:
            # With no line end, only its length shows that the last message is whole.
            last = data.removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a")
            message = feed.by_type.get(last[:1].decode("latin-1"))
            if last.strip() and (message is None or len(last) < message.length):
                stream.finish("the line")
            body = read_lines(tidy(last + b"\n"))[0]
            end = len(data)
        stream.skip(end)
        yield from runs_of(body)
    stream.finish()
