"""Reads the small text files that people write: the configuration, and passwords. Each fault is a ValueError."""

import io
import json
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

_LARGEST_FILE = 1 << 20
# The parser's time and memory grow with the square of a key's parts, and it spends a kilobyte on each table.
_DEEPEST = 8  # parts of a dotted key, and brackets within brackets
_MOST_MARKS = 50_000  # There is about one for each key, table and item of a list, and 40 for a channel.
_LONGEST_WORD = 100  # without quotes

_TOKENS = re.compile(
    r"""
    (?P<text> \#[^\n]*+
            | \"\"\" (?: [^"\\]++ | \\. | "(?!"") )*+ "{0,5}
            | ''' (?: [^']++ | '(?!'') )*+ '{0,5}
            | " (?: [^"\\\n]++ | \\. )*+ "?
            | ' [^'\n]*+ '? )
    | (?P<word> [\w-]++ )
    | (?P<mark> [.,=\[\]{}\n] )
    """,
    re.DOTALL | re.VERBOSE,
)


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
    _check_size(text)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        problem = f"not valid TOML: {error}"
        # Text pasted from a document brings curly quotes and no-break spaces, which look right on the screen.
        character = _character_at_fault(text, str(error))
        if not character.isascii():
            problem += f"; that is a {unicodedata.name(character, 'stray').lower()}, so retype it"
        raise ValueError(problem) from None


def _check_size(text: str) -> None:
    """Refuses what the parser could not read quickly, or in little memory."""
    marks = brackets = dots = 0
    for token in _TOKENS.finditer(text):
        if mark := token["mark"]:
            marks += mark not in "]}\n"
            brackets += (mark in "[{") - (mark in "]}")
            dots = dots + 1 if mark == "." else 0
        if dots >= _DEEPEST or brackets > _DEEPEST:
            problem = f"a key or a value is nested over {_DEEPEST} deep"
        elif marks > _MOST_MARKS:
            problem = f"the file has over {_MOST_MARKS} keys and values"
        elif len(token["word"] or "") > _LONGEST_WORD:
            problem = f"a key or a number has over {_LONGEST_WORD} characters"
        else:
            continue
        line = text.count("\n", 0, token.start()) + 1
        raise ValueError(f"line {line}: {problem}, the limit")


def _character_at_fault(text: str, message: str) -> str:
    """Empty if the parser's message points at none."""
    place = re.search(r"line (\d+), column (\d+)", message)
    if place is None:
        return ""
    line = text.split("\n")[int(place[1]) - 1]
    column = int(place[2])
    return line[column - 1 : column]
