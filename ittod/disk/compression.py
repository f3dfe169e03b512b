"""Takes off whatever compression is around a file's bytes."""

from collections.abc import Callable
from functools import partial
from typing import Any

from ittod.disk.stream import ByteStream, Chunks, DamageError, FileError

_MOST_LAYERS = 4
_FIRST_INPUT_STEP = 1 << 14  # Input past the end of a member is copied in vain, and bgzip makes many short members.
_INPUT_STEP = 1 << 20
_OUTPUT_STEP = 1 << 20  # However far the data inflates, no more than this is held at once.
_LARGEST_ZSTD_WINDOW = 1 << 31  # `zstd --long=31`
_ZSTD_RUN_LENGTH_BLOCK = 1


def _gzip() -> Any:
    from isal import igzip_lib

    return igzip_lib.IgzipDecompressor(flag=igzip_lib.DECOMP_GZIP)


def _xz() -> Any:
    import lzma

    return lzma.LZMADecompressor()


def _bzip2() -> Any:
    import bz2

    return bz2.BZ2Decompressor()


def _lz4() -> Any:
    import lz4.frame

    return lz4.frame.LZ4FrameDecompressor()


def _member(start: Callable[[], Any], stream: ByteStream) -> Chunks:
    """For the codecs that have the interface of `bz2.BZ2Decompressor`."""
    decompressor = start()
    fed = b""
    step = _FIRST_INPUT_STEP
    while not decompressor.eof:
        needs_input = decompressor.needs_input
        if needs_input:
            stream.skip(len(fed))
            fed = stream.available(1, step)
            step = min(2 * step, _INPUT_STEP)
        inflated = decompressor.decompress(fed if needs_input else b"", _OUTPUT_STEP)
        if needs_input and not (fed or inflated or decompressor.eof):
            raise EOFError
        yield inflated
    stream.skip(len(fed) - len(decompressor.unused_data or b""))


def _exactly(stream: ByteStream, size: int) -> bytes:
    data = stream.read(size)
    if len(data) < size:
        raise EOFError
    return data


def _zstd_frame(stream: ByteStream) -> Chunks:
    """The library sets no limit on its output, so it is given one block at a time, which makes 128 KiB at most."""
    import zstandard

    decompressor = zstandard.ZstdDecompressor(max_window_size=_LARGEST_ZSTD_WINDOW).decompressobj()
    header = _exactly(stream, 5)
    header += _exactly(stream, zstandard.frame_header_size(header) - len(header))
    decompressor.decompress(header)
    last = False
    while not last:
        block_header = _exactly(stream, 3)
        fields = int.from_bytes(block_header, "little")
        last = bool(fields & 1)
        size = 1 if fields >> 1 & 3 == _ZSTD_RUN_LENGTH_BLOCK else fields >> 3
        yield decompressor.decompress(block_header + _exactly(stream, size))
    if not decompressor.eof:
        decompressor.decompress(_exactly(stream, 4))  # the checksum


def _skippable_frame(stream: ByteStream) -> Chunks:
    """Both zstd and lz4 have these, and pzstd puts one first."""
    size = int.from_bytes(_exactly(stream, 8)[4:], "little")
    while size:
        size -= len(_exactly(stream, min(size, _INPUT_STEP)))
    yield b""


_Codec = tuple[str, Callable[[ByteStream], Chunks]]
_CODECS: dict[bytes, _Codec] = {
    b"\x1f\x8b": ("gzip", partial(_member, _gzip)),
    b"\x28\xb5\x2f\xfd": ("zstd", _zstd_frame),
    b"\xfd7zXZ\0": ("xz", partial(_member, _xz)),
    b"BZh": ("bzip2", partial(_member, _bzip2)),
    b"\x04\x22\x4d\x18": ("lz4", partial(_member, _lz4)),
    **{bytes([first]) + b"\x2a\x4d\x18": ("zstd", _skippable_frame) for first in range(0x50, 0x60)},
}


def _codec_at(stream: ByteStream) -> _Codec | None:
    head = stream.peek(6)
    return next((codec for magic, codec in _CODECS.items() if head.startswith(magic)), None)


def is_compressed(stream: ByteStream) -> bool:
    return _codec_at(stream) is not None


def _skip_padding(stream: ByteStream) -> None:
    """A tape or a block device leaves zeros after the data."""
    while stream.peek(1) == b"\0":
        data = stream.available(1)
        stream.skip(len(data) - len(data.lstrip(b"\0")))


def _inflate(stream: ByteStream) -> Chunks:
    """Files that were joined with `cat` need not all be compressed in the same way, or at all."""
    while codec := _codec_at(stream):
        name, read_member = codec
        try:
            yield from read_member(stream)
        except EOFError:
            raise stream.fault or FileError(f"the {name} data ends early, at compressed byte {stream.offset}") from None
        except Exception as error:  # The codecs have no error class in common.
            # A checksum comes after the data that it covers, so the damage may lie in what has been yielded.
            raise DamageError(f"the {name} data is damaged after compressed byte {stream.offset}: {error}") from None
        if not _is_message_length(stream.peek(3)):
            _skip_padding(stream)
    tail = stream.peek(6)
    if tail and any(magic.startswith(tail) for magic in _CODECS):
        raise FileError(f"the compressed data ends early, at compressed byte {stream.offset + len(tail)}")
    yield from stream.rest()


def _is_message_length(head: bytes) -> bool:
    """Whether a zero is the start of a plain file and not padding: a short length, and then a type letter."""
    return head[1:2] != b"\0" and head[2:].isalpha() and head[1:] != b"BZ"


def unwrap(chunks: Chunks) -> ByteStream:
    stream = ByteStream(chunks)
    for _ in range(_MOST_LAYERS):
        if not is_compressed(stream):
            return stream
        stream = ByteStream(_inflate(stream))
    raise FileError(f"it is compressed {_MOST_LAYERS} times over, or more")
