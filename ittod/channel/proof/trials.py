"""Logs in to servers that nothing needs yet, so that trouble with one is known before a gap depends on it."""

from collections.abc import Sequence

from ittod.channel.day.day import Day
from ittod.channel.limits import Limits
from ittod.channel.proof.checks import Check, Checker
from ittod.channel.proof.evidence import Finding
from ittod.channel.sources.servers import Server
from ittod.channel.sources.source import Pace, Verdict


class Trials:
    """Each server is tried once a day, again when its password changes, and every `rejected_retry` s while it fails."""

    def __init__(self, checker: Checker, soup: Sequence[Server], glimpse: Sequence[Server], limits: Limits) -> None:
        self.later_day: str | None = None  # A Soup server that had the day that has ended now has another.
        self._checker = checker
        self._soup = soup
        self._glimpse = glimpse
        self._night_visits = Pace(limits.rebuild_min, limits.rebuild_max)
        self._night_checks: list[Check] = []

    def begin_day(self) -> None:
        self.later_day = None
        self._night_visits.reset()
        self._night_checks = []

    def poll(self, day: Day | None, is_live: bool, now: float) -> None:
        """A channel that is not live has its own use for the servers, so only rejected logins are tried then."""
        for server in (*self._soup, *self._glimpse):
            if now < server.trial_at or not server.ready(now) or not (is_live or server.verdict is Verdict.REJECTED):
                continue
            if server.kind == "soup" and day and is_live:
                self._checker.ask_soup_server(server, [day.sample()], now)
            else:
                self._checker.ask_for_marker(server, (), now)

    def look_for_later_day(self, day: Day, now: float) -> None:
        """Lines that are lost overnight cannot say that the closing books are yesterday's, but a Soup server can."""
        for check in self._night_checks:
            if check.findings == [Finding.DIFFERENT]:
                self.later_day = f"{check.source} shows a later day"
        if self._soup and self.later_day is None and self._night_visits.ready(now):
            self._night_visits.use(now)
            servers = [each for each in self._soup if each.ready(now) and each.verdict is not Verdict.CONTRADICTED]
            self._night_checks += [self._checker.ask_soup_server(server, [day.sample()], now) for server in servers]
            del self._night_checks[: -len(self._soup)]
