from collections.abc import Callable, Mapping
from typing import TypeAlias, final

_Buffers: TypeAlias = tuple[int, list[bytes], list[_Buffers]]

class Table:
    """`columns` gives each key's type. A record with any other key raises KeyError."""

    def add(self, lines: bytes) -> None: ...

@final
class CsvRows(Table):
    def __init__(self, columns: Mapping[str, str], depth: int, quote: Callable[[str], bytes]) -> None:
        """A side's first `depth` levels each get three cells. `quote` makes the cell of any text that is not plain."""

    def take(self) -> bytes: ...

@final
class Column: ...

@final
class ArrowColumns(Table):
    def __init__(self, columns: Mapping[str, str]) -> None: ...
    def take(self) -> list[_Buffers]:
        """Each column's length, its buffers as Arrow lays them out, and the same for its levels' three parts."""
