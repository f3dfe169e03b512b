"""Reads the small text files that people write: the configuration, and passwords. Each fault is a ValueError."""

import io
import json
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

_LARGEST_FILE = 1 << 20


def read_text(path: Path) -> str:
    """UTF-8, or whatever the file's byte-order mark names, with any line ending."""
    try:
        with path.open("rb") as file:
            data = file.read(_LARGEST_FILE + 1)
    except OSError as error:
        raise ValueError(f"cannot be read: {error.strerror}") from None
    if len(data) > _LARGEST_FILE:
        raise ValueError(f"it is over {_LARGEST_FILE} bytes, the limit")
    try:
        return io.TextIOWrapper(io.BytesIO(data), json.detect_encoding(data)).read()
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line} is not UTF-8 text; save the file as UTF-8") from None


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
