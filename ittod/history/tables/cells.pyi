from collections.abc import Mapping
from typing import TypeAlias, final

import numpy as np
from numpy.typing import NDArray

_Buffers: TypeAlias = tuple[bytes, bytes, bytes, list[_Buffers]]

def cut_texts(padded: NDArray[np.uint8]) -> tuple[bytes, bytes]:
    """The offsets and the UTF-8 of cells without their padding. Each row is a cell, and each byte one character."""

@final
class Builder:
    def __init__(self, kind: str) -> None: ...

@final
class LineCutter:
    def __init__(self, kinds: Mapping[str, str]) -> None:
        """`kinds` gives each key's kind of column. A record with any other key raises KeyError."""

    def cut(self, lines: bytes) -> list[_Buffers]:
        """The `values`, `valid`, `text` and `parts` of each Column."""
