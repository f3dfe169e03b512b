"""Plays days at a rate, on one channel or on many."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Generic, TypeVar

DayT = TypeVar("DayT")

_BURST = 256  # messages between turns of the event loop


class Player(ABC, Generic[DayT]):
    @property
    @abstractmethod
    def exhausted(self) -> bool:
        """Whether the day has nothing more to publish."""

    @abstractmethod
    def publish(self, count: int = 1) -> int: ...

    @abstractmethod
    def end_session(self) -> None: ...

    @abstractmethod
    def new_day(self, day: DayT, start: int = 0) -> None: ...

    async def run(self, rate: float | None = None, count: int | None = None) -> int:
        """Publishes `rate` messages a second, or flat out, until `count` are sent or the day has no more."""
        loop = asyncio.get_running_loop()
        began = loop.time()
        sent = 0
        while not self.exhausted and (count is None or sent < count):
            due = _BURST
            if rate:
                due_by_now = int((loop.time() - began) * rate) + 1
                due = min(due_by_now - sent, _BURST)
            sent += self.publish(due if count is None else min(due, count - sent))
            pause = 0.0
            if rate and due < _BURST:  # It has kept up with the rate, so it can wait for the next message's time.
                pause = max(0.001, began + sent / rate - loop.time())
            await asyncio.sleep(pause)
        return sent

    async def run_days(
        self,
        rate: float | None,
        following: Iterable[DayT] = (),
        pause: float = 2.0,
        on_end: Callable[[], None] = lambda: None,
    ) -> None:
        """Runs the present day to its end, and then each of `following` after a pause."""
        days = iter(following)
        while True:
            await self.run(rate)
            self.end_session()
            on_end()
            if (day := next(days, None)) is None:
                return
            await asyncio.sleep(pause)
            self.new_day(day)
