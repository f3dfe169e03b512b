"""One Soup or GLIMPSE server: its connection, and when it may next be tried."""

from dataclasses import replace
from math import inf

from ittod.channel.limits import Limits
from ittod.channel.ports import Link, Network, Service
from ittod.channel.sources.source import Pace, Source, Verdict
from ittod.feeds.table import Feed
from ittod.transport.sessions import same_session, session_name
from ittod.transport.soup import BLANK_SESSION, Accepted, Event, Failed, Login, SoupClient

_NO_SUCH_SESSION = b"S"


class Server(Source):
    """It has one connection at most. Whoever calls `log_in` must `poll` until the connection has ended."""

    def __init__(
        self, service: Service, index: int, address: str, login: Login, feed: Feed, limits: Limits, network: Network
    ) -> None:
        super().__init__(service, address, network.note)
        self.login = login
        self.client: SoupClient | None = None
        self.logins = 0  # accepted
        self.trial_at = -inf  # when to try the login although nothing needs it
        self._service = service
        self._index = index
        self._feed = feed
        self._limits = limits
        self._network = network
        self._link: Link | None = None
        self._wanted: tuple[str | None, int] | None = None  # a login that waits for the last connection to close
        self._closed_at = -inf
        self._ready_at = -inf
        self._session = BLANK_SESSION
        self._accepted_at: float | None = None  # of the latest login
        # A login that is accepted costs the exchange something, so failures after one are retried more slowly.
        self._after_refusal = Pace(limits.reconnect_min, limits.reconnect_max)
        self._after_login = Pace(limits.rebuild_min, limits.rebuild_max)

    @property
    def in_use(self) -> bool:
        return self.client is not None or self._wanted is not None

    @property
    def logged_in(self) -> bool:
        return self.client is not None and self.client.accepted

    def has_rested(self, now: float) -> bool:
        return now >= self._ready_at

    def ready(self, now: float) -> bool:
        return now >= self._ready_at and not self.in_use

    def log_in(self, session: str | None, seq: int, now: float) -> None:
        """Ends any connection, and asks for the messages from `seq`. With no `session`, it asks for the current one."""
        self.hang_up(now)
        self._wanted = session, seq
        self._dial_when_closed(now)

    def _dial_when_closed(self, now: float) -> None:
        # A server may refuse a login while it thinks that the same user is still connected.
        if self._wanted is None or now < self._closed_at + min(self._limits.reconnect_min, 0.1):
            return
        name, seq = self._wanted
        self._wanted = None
        # A session is asked for only in the very bytes that this server gave it.
        is_known = name is not None and same_session(name, session_name(self._session))
        session = self._session if is_known else BLANK_SESSION
        feed = self._feed
        timeout = self._limits.soup_timeout
        self.client = SoupClient(
            self.login, session, seq, text=feed.text, markers=feed.markers, timeout=timeout, now=now
        )
        self._accepted_at = None
        self._link = self._network.dial(self._service, self._index, self.client)

    def poll(self, now: float) -> list[Event]:
        self._dial_when_closed(now)
        if self.client is None or self._link is None:
            return []
        events = self.client.poll(now)
        self._link.sync()
        if events and isinstance(events[0], Accepted):
            self._accepted(events[0], now)
        if self.client.closed:
            self.hang_up(now)
            if isinstance(events[-1], Failed):
                self._failed(events[-1], now)
        return events

    def _accepted(self, answer: Accepted, now: float) -> None:
        self._session = answer.session
        self._accepted_at = now
        self._after_refusal.reset()
        self.logins += 1
        self.trial_at = inf
        if self.verdict is not Verdict.PROVEN and self.verdict is not Verdict.CONTRADICTED:
            self.mark(Verdict.UNPROVEN, "it accepts the login")

    def _failed(self, failure: Failed, now: float) -> None:
        if failure.rejection == _NO_SUCH_SESSION and self._session != BLANK_SESSION:
            self._session = BLANK_SESSION  # That session is over, and a blank one finds the next.
        elif failure.rejection in (None, _NO_SUCH_SESSION):
            self.fail(Verdict.UNREACHABLE, failure.reason, now)
        else:
            self.fail(Verdict.REJECTED, failure.reason, now)
            self._ready_at = now + self._limits.rejected_retry

    def fail(self, verdict: Verdict, reason: str, now: float) -> None:
        self.hang_up(now)
        self.set_aside(verdict, reason)
        self.trial_at = now + self._limits.rejected_retry
        self.back_off(now)

    def back_off(self, now: float) -> None:
        """The wait after a login counts from that login, so a connection that has lasted is made again at once."""
        if self._accepted_at is None:
            self._after_refusal.use(now)
            self._ready_at = self._after_refusal.ready_at
        else:
            self._after_login.use(self._accepted_at)
            self._ready_at = max(self._after_login.ready_at, now + self._limits.reconnect_min)

    def contradict(self, reason: str, now: float) -> None:
        self.fail(Verdict.CONTRADICTED, reason, now)

    def hang_up(self, now: float) -> None:
        if self.client and self._link:
            self.client.log_out(now)
            self._link.sync()
            self._closed_at = now
        self.client = None
        self._wanted = None

    def begin_day(self) -> None:
        """Lets it be tried at once, unless it has rejected the password."""
        if self.verdict is not Verdict.REJECTED:
            self._after_login.reset()
            self._ready_at = -inf
            self.trial_at = -inf
            self.mark(Verdict.UNPROVEN, "not compared today")

    def change_password(self, password: str) -> None:
        if password != self.login.password:
            self.login = replace(self.login, password=password)
            self._ready_at = -inf
            self.trial_at = -inf
