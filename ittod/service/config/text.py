"""Reads the small text files that people write: the configuration, and passwords. Each fault is a ValueError."""

import codecs
import io
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

from ittod.disk.compression import unwrap
from ittod.disk.stream import FileError

_LARGEST_FILE = 1 << 20


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            stream = unwrap(iter(lambda: file.read(io.DEFAULT_BUFFER_SIZE), b""))
            data = stream.read(_LARGEST_FILE + 1)
            stream.finish()
    except (OSError, FileError) as error:
        raise ValueError(f"cannot be read: {getattr(error, 'strerror', error)}") from None
    if len(data) > _LARGEST_FILE:
        raise ValueError(f"it is over {_LARGEST_FILE} bytes, the limit")
    is_utf_16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if is_utf_16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line} is not UTF-8 text; save the file as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def parse_toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        problem = f"not valid TOML: {error}"
        # Text pasted from a document brings curly quotes and no-break spaces, which look right on the screen.
        character = _character_at_fault(text, str(error))
        if not character.isascii():
            problem += f"; that is a {unicodedata.name(character, 'stray').lower()}, so retype it"
        raise ValueError(problem) from None


def _character_at_fault(text: str, message: str) -> str:
    """Empty if the parser's message points at none."""
    place = re.search(r"line (\d+), column (\d+)", message)
    if place is None:
        return ""
    line = text.split("\n")[int(place[1]) - 1]
    column = int(place[2])
    return line[column - 1 : column]
