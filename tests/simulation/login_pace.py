"""Judges how often a daemon logs in of its own accord, and not because a connection broke."""

from math import inf

from tests.simulation.limits import LIMITS

# At each server: how many logins may come at once, and the seconds in which one more is earned.
ALLOWANCES = {
    "glimpse": (8, LIMITS["rebuild_max"] / 4),
    "soup": (16, LIMITS["rebuild_min"] / 2),
    "rejected": (2, LIMITS["rejected_retry"]),
}


class LoginPace:
    def __init__(self, clock):
        self._clock = clock
        self._paid_until = {}

    def start_again(self):
        self._paid_until.clear()

    def count(self, source):
        kind = _kind_of_login(source)
        burst, interval = ALLOWANCES[kind]
        now = self._clock.now
        paid_until = max(self._paid_until.get((source, kind), -inf), now) + interval
        self._paid_until[source, kind] = paid_until
        assert paid_until - now <= burst * interval, f"logins not paced: {source}"

    def refund(self, source):
        kind = _kind_of_login(source)
        if (source, kind) in self._paid_until:
            self._paid_until[source, kind] -= ALLOWANCES[kind][1]


def _kind_of_login(source):
    return "rejected" if source.refusal == b"A" else source.kind
