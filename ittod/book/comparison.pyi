from typing import final

from ittod.book.books import Books

@final
class Comparison:
    def __init__(self, ours: Books, theirs: Books) -> None:
        """`theirs` came from a snapshot. Both may go on changing, but must be at the same message for each `step`."""

    def step(self, budget: int) -> bool:
        """Compares about `budget` more instruments and sides, and says whether that was all."""

    @property
    def books(self) -> int:
        """How many have been compared."""

    @property
    def differing(self) -> int: ...
    @property
    def strangers(self) -> int:
        """How many of the snapshot's instruments we do not have, or have under another symbol."""

    @property
    def sides(self) -> int:
        """How many the snapshot has, on the instruments that we have too."""

    @property
    def shared_sides(self) -> int:
        """How many of those have a reference that we have too."""

    @property
    def examples(self) -> list[dict[str, str | None]]:
        """The first twenty differences, each with `symbol`, `what`, `ours` and `snapshot`."""
