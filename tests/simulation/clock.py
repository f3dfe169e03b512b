"""Simulated time."""

from heapq import heappop, heappush
from itertools import count


class Clock:
    def __init__(self):
        self.now = 1000.0
        self._events = []
        self._order = count()

    def at(self, when, action, *arguments):
        heappush(self._events, (max(when, self.now), next(self._order), action, arguments))

    def after(self, delay, action, *arguments):
        heappush(self._events, (self.now + delay, next(self._order), action, arguments))

    def run(self, seconds, until=bool):
        """Returns whether `until` came true in that time."""
        end = self.now + seconds
        events = self._events
        steps = 0
        while events and events[0][0] <= end:
            when, _, action, arguments = heappop(events)
            steps = steps + 1 if when == self.now else 0
            assert steps < 20_000, "time stands still: the channel keeps asking to be polled at once"
            self.now = when
            action(*arguments)
            if until():
                return True
        self.now = end
        return bool(until())
