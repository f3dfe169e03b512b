"""How the readers tell of what they meet on the way."""

from typing import Protocol


class Remarks(Protocol):
    def warn(self, text: str) -> None:
        """Something is worth knowing, and the result is still right."""

    def fail(self, text: str) -> None:
        """The input is bad or incomplete. Unless this raises, reading goes on as far as it can."""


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
