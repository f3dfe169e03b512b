"""Work that lasts for more than one turn is written as a generator, in which `yield` waits for the next turn."""

from collections.abc import Generator
from dataclasses import dataclass
from math import inf
from typing import Generic, TypeVar

Result = TypeVar("Result")
Steps = Generator[None, None, Result]


@dataclass
class Turn:
    """The time that the channel was last given."""

    now: float = -inf


class Task(Generic[Result]):
    def __init__(self, steps: Steps[Result]) -> None:
        self.is_done = False
        self.result: Result | None = None
        self._steps = steps

    def step(self) -> bool:
        """Lets it go on until it next waits, and says whether it is done."""
        if not self.is_done:
            try:
                next(self._steps)
            except StopIteration as stop:
                self.is_done = True
                self.result = stop.value
        return self.is_done

    def stop(self) -> None:
        """Its `finally` blocks run, so that it logs out."""
        self.is_done = True
        self._steps.close()
