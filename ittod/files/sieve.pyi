from typing import final

@final
class Sieve:
    """Passes quickly over the messages that cannot be about the wanted instruments. Its owner keeps the sets."""

    base: int
    """Added to each reference."""
    @property
    def ids(self) -> set[int]: ...
    @property
    def references(self) -> set[int]: ...
    @property
    def other_names(self) -> set[bytes]: ...
    def forget_types(self) -> None: ...
    def add_type(
        self,
        letter: int,
        length: int,
        digits: bool,
        name: tuple[int, int] | None,
        number: tuple[int, int] | None,
        references: list[tuple[int, int]],
    ) -> None:
        """Says where a type has its instrument's name and id, and up to two references, as offsets and lengths."""

    def skip(self, body: bytes, start: int) -> tuple[int, int]:
        """How many messages there are before the next that may be wanted, and where that one is."""
