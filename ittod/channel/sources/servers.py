"""One Soup or GLIMPSE server: its connection, and when it may next be tried. This is rule 9."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from math import inf

from ittod.channel.limits import Limits
from ittod.channel.ports import Link, Network, Service
from ittod.channel.sources.pace import Pace
from ittod.channel.sources.source import Roll, Source
from ittod.channel.tasks import Turn
from ittod.channel.trust import Role, Verdict
from ittod.feeds.table import Feed
from ittod.transport.sessions import same_session, session_name
from ittod.transport.soup import BLANK_SESSION, Accepted, Event, Failed, Login, SoupClient

_NO_SUCH_SESSION = b"S"
_AFTER_LOGOUT = 0.1  # seconds at most before the same user logs in again
_BUSY_SECONDS = 3.0  # after our own logout, in which a refusal may only mean that the server has yet to notice it
_MOST_BUSY_TRIES = 6  # After these a refusal is believed, so that a wrong password does not lock the account.
_LONGEST_LAG_WAIT = 2.0  # seconds between tries at a server that is not there yet


@dataclass
class User:
    """One username of one service. It has one login at a time, across all the servers that take it."""

    server: "Server | None" = None  # where it is logged in, or was last
    is_logged_in: bool = False
    logged_out_at: float = -inf  # from a login that was accepted


class Server(Source):
    def __init__(
        self,
        service: Service,
        index: int,
        address: str,
        login: Login,
        user: User,
        feed: Feed,
        limits: Limits,
        network: Network,
        roll: Roll,
        role: Role,
        turn: Turn,
    ) -> None:
        super().__init__(service, address, roll, role)
        self.login = login
        self.user = user
        self.client: SoupClient | None = None
        self.logins = 0  # accepted
        self.is_tried = False  # Its login has been accepted today.
        self.is_busy = False  # Its last refusal may have been our own doing.
        self.ready_at = -inf
        self.newest = BLANK_SESSION, 0  # its session and position, when it was last asked for them
        self.lacks_before = 1  # It has lost the messages before this one.
        self.session_due_at = -inf  # Until then it may lag behind a new day, and so have no session.
        self._service = service
        self._index = index
        self._feed = feed
        self._limits = limits
        self._network = network
        self._turn = turn
        self._link: Link | None = None
        self._session = BLANK_SESSION
        self._asked_for = BLANK_SESSION
        self._accepted_at: float | None = None  # of the latest login
        self._busy_tries = 0
        # A login that is accepted costs the exchange something, so failures after one are retried more slowly.
        # A channel with no other live source cannot afford to wait as long as for a rebuild.
        longest = min(limits.rebuild_max, limits.reconnect_max) if role is Role.LIVE_SERVER else limits.rebuild_max
        self._after_login = Pace(limits.rebuild_min, longest)
        self._after_refusal = Pace(limits.reconnect_min, limits.reconnect_max)
        self._after_lag = Pace(limits.reconnect_min, _LONGEST_LAG_WAIT)

    @property
    def logged_in(self) -> bool:
        return self.client is not None and self.client.accepted

    def is_free(self, now: float) -> bool:
        """Whether a login may be made now."""
        user = self.user
        rested_at = user.logged_out_at + min(self._limits.reconnect_min, _AFTER_LOGOUT)
        return not user.is_logged_in and now >= max(self.ready_at, rested_at)

    @contextmanager
    def connection(self, session: str | None, seq: int, now: float) -> Iterator[SoupClient]:
        """Asks for the messages from `seq`, and with no `session` for the current one. Call `poll` in every turn."""
        assert not self.user.is_logged_in
        # A session is asked for only in the very bytes that this server gave it.
        is_known = session is not None and same_session(session, session_name(self._session))
        self._asked_for = self._session if is_known else BLANK_SESSION
        feed = self._feed
        timeout = self._limits.soup_timeout
        client = self.client = SoupClient(
            self.login, self._asked_for, seq, text=feed.text, markers=feed.markers, timeout=timeout, now=now
        )
        self._accepted_at = None
        self.user.is_logged_in = True
        self._link = self._network.dial(self._service, self._index, client)
        try:
            yield client
        finally:
            self._hang_up(self._turn.now)

    def poll(self, now: float) -> list[Event]:
        assert self.client is not None and self._link is not None
        events = self.client.poll(now)
        self._link.sync()
        if events and isinstance(events[0], Accepted):
            self._accepted(events[0], now)
        if events and isinstance(events[-1], Failed):
            self._failed(events[-1], now)
        return events

    def _hang_up(self, now: float) -> None:
        assert self.client is not None and self._link is not None
        # A login that has had no answer may yet be accepted.
        if self.client.accepted or not self.client.closed:
            self.user.server = self
            self.user.logged_out_at = now
        self.client.log_out(now)
        self._link.sync()
        self.client = None
        self.user.is_logged_in = False

    def _accepted(self, answer: Accepted, now: float) -> None:
        self._session = answer.session
        self._accepted_at = now
        self._after_refusal.reset()
        self._busy_tries = 0
        self.is_busy = False
        self.logins += 1
        self.is_tried = True
        if self.trouble is not Verdict.CONTRADICTED:
            self.recover()

    def _failed(self, failure: Failed, now: float) -> None:
        has_no_session = failure.rejection == _NO_SUCH_SESSION
        asked_by_name = self._asked_for != BLANK_SESSION
        if has_no_session:
            self._session = BLANK_SESSION  # That session may be over, and a blank one finds the next.
        self.is_busy = self._may_be_busy(failure, now)
        if self.is_busy:
            wait = _AFTER_LOGOUT * 3**self._busy_tries
            self._busy_tries += 1
            self.ready_at = min(now + wait, self.user.logged_out_at + _BUSY_SECONDS)
        elif has_no_session and (asked_by_name or now < self.session_due_at):
            self.hear("it has no session yet")
            self.wait_for_lag(now)
        elif has_no_session or failure.rejection is None:
            self.give_up(Verdict.UNREACHABLE, failure.reason, now)
        else:
            self.fail(Verdict.REJECTED, failure.reason)
            self.ready_at = now + self._limits.rejected_retry

    def _may_be_busy(self, failure: Failed, now: float) -> bool:
        """A server can refuse only with a code or by closing, so busy looks just like a wrong password."""
        assert self.client is not None
        if self.client.accepted or self.verdict is Verdict.REJECTED or self._busy_tries >= _MOST_BUSY_TRIES:
            return False
        was_reached = self.client.has_connected or self.user.server is self
        is_prompt = now - self.client.began_at < self._limits.soup_timeout
        return was_reached and is_prompt and self.client.began_at < self.user.logged_out_at + _BUSY_SECONDS

    def give_up(self, verdict: Verdict, reason: str, now: float) -> None:
        self.fail(verdict, reason)
        self.back_off(now)

    def back_off(self, now: float) -> None:
        """The wait after a login counts from that login, so a connection that has lasted is made again at once."""
        if self._accepted_at is None:
            self.ready_at = self._after_refusal.use(now)
        else:
            self.ready_at = max(self._after_login.use(self._accepted_at), now + self._limits.reconnect_min)

    def wait_for_lag(self, now: float) -> None:
        self.ready_at = self._after_lag.use(now)

    def has_caught_up(self) -> None:
        self._after_lag.reset()

    def begin_day(self) -> None:
        """Lets it be tried at once, unless it has rejected the password."""
        super().begin_day()
        self.lacks_before = 1
        if self.verdict is not Verdict.REJECTED:
            self._after_login.reset()
            self.ready_at = -inf

    def change_password(self, password: str) -> None:
        if password != self.login.password:
            self.login = replace(self.login, password=password)
            self.ready_at = -inf
            self.is_tried = False
            self._busy_tries = 0
