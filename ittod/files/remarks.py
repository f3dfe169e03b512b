"""How the readers tell of what they meet on the way."""

from typing import Protocol


class Remarks(Protocol):
    def warn(self, text: str) -> None:
        """Something is worth knowing, and the result is still right."""

    def fail(self, text: str) -> None:
        """The input is bad or incomplete. Unless this raises, reading goes on as far as it can."""
