"""Connections to one Soup service: which server is next, and when it may be tried."""

from dataclasses import replace
from math import inf

from ittod.channel.limits import Limits
from ittod.channel.ports import Level, Link, Network, Service
from ittod.feeds.table import Feed
from ittod.transport.lines import session_name
from ittod.transport.soup import BLANK_SESSION, Accepted, Event, Failed, Login, SoupClient


class Dialer:
    """Each failure moves to the next server, and each round of failures doubles the wait, up to `reconnect_max`."""

    def __init__(
        self, service: Service, servers: list[str], login: Login, feed: Feed, limits: Limits, network: Network
    ) -> None:
        self.service = service
        self.servers = servers
        self.login = login
        self.client: SoupClient | None = None
        self.ready_at = -inf
        self.failures = 0  # in a row
        self.logins = 0
        self.problem: str | None = None
        self.rejected = False
        self._feed = feed
        self._limits = limits
        self._network = network
        self._link: Link | None = None
        self._server = 0
        self._session = BLANK_SESSION

    @property
    def logged_in(self) -> bool:
        return self.client is not None and self.client.accepted

    def ready(self, now: float) -> bool:
        return self.client is None and now >= self.ready_at

    def dial(self, session: str | None, seq: int, now: float) -> None:
        """A session is asked for only in the very bytes that a server gave it; otherwise the login is blank."""
        wanted = self._session if session == session_name(self._session) else BLANK_SESSION
        wants_marker = self.service == "glimpse" or self._feed.replay_only
        markers = b"MG" if self._feed.name.startswith("itch") else b"M" if wants_marker else b""
        self.client = SoupClient(
            self.login, wanted, seq, text=self._feed.text, markers=markers, timeout=self._limits.soup_timeout, now=now
        )
        self._link = self._network.dial(self.service, self._server, self.client)

    def poll(self, now: float) -> list[Event]:
        if self.client is None or self._link is None:
            return []
        events = self.client.poll(now)
        self._link.sync()
        if events and isinstance(events[0], Accepted):
            self._session, self.rejected = events[0].session, False
            self.logins += 1
        if self.client.closed:
            self.client = None
            if isinstance(events[-1], Failed):
                self._refused(events[-1], now)
        return events

    def _refused(self, failure: Failed, now: float) -> None:
        if failure.rejection == b"S" and self._session != BLANK_SESSION:
            self._session = BLANK_SESSION  # That session is over, and a blank one finds the next.
            return
        self.fail(failure.reason, now, loud=failure.rejection not in (None, b"S"))
        if failure.rejection not in (None, b"S"):
            self.rejected = True
            self.ready_at = now + self._limits.rejected_retry

    def fail(self, reason: str, now: float, loud: bool = False) -> None:
        self.hang_up(now)
        server = self.servers[self._server]
        repeat = self.failures >= len(self.servers)
        level: Level = "error" if loud else "debug" if repeat else "warning"
        self._network.note(level, f"{self.service}_failed", server=server, reason=reason)
        self.problem = f"{self.service} {server}: {reason}"
        self.failures += 1
        self._server = (self._server + 1) % len(self.servers)
        rounds, within = divmod(self.failures, len(self.servers))
        wait = self._limits.reconnect_min * (1 if within else 2 ** min(rounds - 1, 30))
        self.ready_at = now + min(wait, self._limits.reconnect_max)

    def succeed(self) -> None:
        self.failures, self.problem = 0, None

    def hang_up(self, now: float) -> None:
        if self.client and self._link:
            self.client.log_out(now)
            self._link.sync()
        self.client = None
        self.ready_at = max(self.ready_at, now + self._limits.reconnect_min)

    def change_password(self, password: str) -> None:
        if password != self.login.password and self.rejected:
            self.ready_at = -inf
        self.login = replace(self.login, password=password)
