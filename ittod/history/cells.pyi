from collections.abc import Mapping
from typing import TypeAlias, final

_Buffers: TypeAlias = tuple[bytes, bytes, bytes, list[_Buffers]]

def cut_texts(padded: bytes, width: int) -> tuple[bytes, bytes]:
    """The offsets and the UTF-8 of cells of `width` bytes, without their padding. Each byte is one character."""

@final
class Builder:
    def __init__(self, kind: str) -> None: ...

@final
class LineCutter:
    def __init__(self, kinds: Mapping[str, str]) -> None:
        """`kinds` gives each key's kind of column. A record with any other key raises KeyError."""

    def cut(self, lines: bytes) -> list[_Buffers]:
        """The `values`, `valid`, `text` and `parts` of each Column."""
