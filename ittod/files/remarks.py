"""How the readers tell of what they meet on the way."""

from dataclasses import dataclass, field
from typing import Protocol


class Remarks(Protocol):
    def warn(self, text: str) -> None:
        """Something is worth knowing, and the result is still right."""

    def fail(self, text: str) -> None:
        """The input is bad or incomplete. Unless this raises, reading goes on as far as it can."""


class Silence:
    """For a reading whose remarks another reading makes."""

    def warn(self, text: str) -> None:
        pass

    def fail(self, text: str) -> None:
        pass


@dataclass
class Findings:
    """What the channels of one reading have held so far. Something is missing only if none of them has it."""

    symbols: set[str] = field(default_factory=set)  # of those that were asked for
    names: dict[str, str] = field(default_factory=dict)  # to suggest in place of the others, with their underlyings
    books: bool = False


class NamedRemarks:
    """Starts each remark with the recording's name, and remembers whether any was a failure."""

    def __init__(self, name: str, remarks: Remarks) -> None:
        self.name = name
        self.failed = False
        self._remarks = remarks

    def warn(self, text: str) -> None:
        self._remarks.warn(f"{self.name}: {text}")

    def fail(self, text: str) -> None:
        self.failed = True
        self._remarks.fail(f"{self.name}: {text}")
