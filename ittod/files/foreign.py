"""Names the formats that are not read, so that a refusal says what the file is and what to do with it."""

import re
import struct

from ittod.journal.codec import CHECKPOINT

_CONVERT = "convert it with `editcap -F pcapng`"
_DOWNLOAD = "the download probably failed"

# Each pattern is matched at the first byte, after any byte-order mark.
_FORMATS = {
    re.escape(CHECKPOINT): "a checkpoint; give the journal beside it",
    rb"PK(\x03\x04|\x05\x06)": "a zip archive; unpack it, or pipe it in with `unzip -p`",
    rb".{257}ustar[ \0]": "a tar archive; unpack it, or pipe it in with `tar -xOf`",
    rb"7z\xbc\xaf\x27\x1c": "a 7-Zip archive; unpack it, or pipe it in with `7z x -so`",
    rb"Rar!\x1a\x07": "a RAR archive; unpack it",
    rb"\x1f\x9d": "in the format of `compress`; pipe it in with `zcat`",
    rb"\x02\x21\x4c\x18": "in lz4's legacy format; pipe it in with `lz4cat`",
    rb"\x89LZO\0": "compressed with lzop; pipe it in with `lzop -dc`",
    rb"LZIP\x01": "compressed with lzip; pipe it in with `lzip -dc`",
    rb"\x5d\0\0..\xff{8}": "in the old LZMA format; pipe it in with `lzcat`",
    rb"\xff\x06\0\0sNaPpY": "compressed with Snappy; decompress it first",
    rb"snoop\0\0\0": f"a snoop capture; {_CONVERT}",
    rb"GMBU|RTSS": f"a Microsoft Network Monitor capture; {_CONVERT}",
    rb"XCP\0|TRSNIFF data": f"a Sniffer capture; {_CONVERT}",
    rb"\x7fver": f"an OmniPeek capture; {_CONVERT}",
    rb"PAR1": "a Parquet table, not a recording",
    rb"ARROW1": "an Arrow table, not a recording",
    rb"DBN[\x01-\x09]": "a DBN file, not a recording of Nasdaq's own messages",
    rb"\x89HDF\r\n": "an HDF5 file, not a recording",
    rb"SQLite format 3": "an SQLite database, not a recording",
    rb"%PDF-": "a PDF document, not a recording",
    rb"\x7fELF": "a program, not a recording",
    rb"version https://git-lfs": "a Git LFS pointer; fetch the real file with `git lfs pull`",
    rb"(?i:\s*<(!doctype|html|head|\?xml))": f"a web page or XML; {_DOWNLOAD}",
    rb"\s*(\{\s*\"|\[\s*[{\"])": "JSON, not a recording",
    rb"8=FIXT?\.": "a log of FIX messages, which are not read",
    rb"[ -~]*,[ -~]*,[ -~]*[\r\n]": "a CSV table, not a recording",
    rb"(0x)?0{4,8}:?\s+[0-9a-fA-F]{2}|([0-9a-fA-F]{2} ?){30}": "a hex dump; turn it back into bytes with `xxd -r`",
    rb"([ \d]{8}[SAEXPBH][ -~]*[\r\n]+){2}": "TotalView-ITCH 2.0 or older text, which is not read",
}

# ITCH 3 shares its clock lines and its type letters with ITTO 2.1, but it names stocks where that names options.
_ITCH_3_LINES = {
    rb"[AF][ \d]{9}[BS][ \d]{6}[ -~]{6}[ \d]{10}([ -~]{4})?": "3.0",
    rb"[AF][ \d]{12}[BS][ \d]{6}[ -~]{6}[ \d]{10}([ -~]{4})?": "3.1",
    rb"R[ -~]{8}[ \d]{6}[YN]": "3.0 or 3.1",
}


def foreign_format(head: bytes) -> str | None:
    """Says what a file with this start is, if it is known to be something that is not read."""
    head = head.removeprefix(b"\xef\xbb\xbf")
    if head[:1] == b"\0" and head[2:3].isalpha() and b"ustar" not in head[:263]:
        return None  # This is how a plain file starts, and it is spared the time that the patterns take to compile.
    for pattern, description in _FORMATS.items():
        if re.match(pattern, head[:1024], re.DOTALL):
            return f"it is {description}"
    for pattern, version in _ITCH_3_LINES.items():
        if re.search(rb"(^|[\r\n])%b[\r\n]" % pattern, head):
            return f"it is TotalView-ITCH {version} text, which is not read; the oldest ITCH that is read is 4.0"
    if _is_erf(head):
        return f"it is an Endace ERF capture; {_CONVERT}"
    if _is_bare_mold(head):
        return "it is MoldUDP64 packets without a capture's headers; give the capture that they came from"
    for layout, description in ("<H", "little-endian"), (">I", "four-byte"), ("<I", "four-byte little-endian"):
        if _has_lengths(head, struct.Struct(layout)):
            return f"it is messages behind {description} lengths; only two-byte big-endian lengths are read"
    return None


def _is_erf(head: bytes) -> bool:
    """ERF has no magic number. Its first two records are Ethernet or metadata, in the same minute."""
    if len(head) < 16:
        return False
    second = int.from_bytes(head[10:12])
    if second < 16 or len(head) < second + 16:
        return False
    seconds = [int.from_bytes(head[at + 4 : at + 8], "little") for at in (0, second)]
    types = {head[at + 8] & 0x7F for at in (0, second)}
    return types <= {2, 11, 16, 20, 27} and abs(seconds[1] - seconds[0]) < 60


def _is_bare_mold(head: bytes) -> bool:
    return re.match(rb"[ -~]{10}\0\0\0.{5}\0.(\0.[A-Za-z]|[ -~]{10}\0\0\0)", head, re.DOTALL) is not None


def _has_lengths(head: bytes, length: struct.Struct) -> bool:
    at = 0
    for _ in range(3):
        if not head[at + length.size : at + length.size + 1].isalpha():
            return False
        size = length.unpack_from(head, at)[0]
        if not 0 < size < 256:
            return False
        at += length.size + size
    return True
