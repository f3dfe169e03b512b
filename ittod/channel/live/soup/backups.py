"""The two reasons for which a working connection is left for a backup: to match it, and to see past a silence."""

from math import inf
from typing import NamedTuple

from ittod.channel.checks.questions import OTHER_MESSAGES, compare
from ittod.channel.context import Context
from ittod.channel.evidence import Finding, end_of
from ittod.channel.sources.pace import Pace
from ittod.channel.sources.servers import Server
from ittod.channel.tasks import Steps
from ittod.channel.trust import Stage, Standing, Verdict
from ittod.dates import SECOND
from ittod.entries import Run

_MARKET_OPEN = ("Q", "N")  # the system events that begin normal hours, and the options' late hours


class Silence(NamedTuple):
    server: Server
    last_ts: int
    seconds: float


class Backups:
    def __init__(self, context: Context) -> None:
        limits = context.limits
        self.servers = context.sources.soup
        self.left_at = dict.fromkeys(self.servers, -inf)  # when each was last left for being quiet
        self.due_a_visit: set[Server] = set()  # since then
        self.silence: Silence | None = None  # that a server was left for, until the next message comes
        self.brought_at = -inf  # when a server last brought a message that the books lacked
        self._context = context
        self._match_at: dict[Server, float] = {}
        self._sample: Run | None = None
        self._turns = Pace(limits.soup_timeout, max(limits.soup_timeout, limits.rebuild_max))

    def begin_day(self) -> None:
        self._match_at.clear()
        self._sample = None
        self.silence = None
        self.brought_at = self._context.now

    def unmatched(self) -> Server | None:
        """Rule 2: a backup that had only its position to show at the start is asked again once there is a message."""
        context = self._context
        if context.day is None or not context.day.has_sample or context.trust.stage is Stage.ROLL_CALL:
            return None
        for server in self.servers:
            is_unmatched = server.standing in (Standing.UNHEARD, Standing.UNPROVEN) and not server.trouble
            is_due = context.now >= self._match_at.get(server, -inf)
            if is_unmatched and is_due and context.trust.members[server.number].is_on_roll:
                return server
        return None

    def match(self, server: Server) -> Steps[None]:
        """One that lags is asked only once more, when it has had its time, since each question interrupts the feed."""
        context = self._context
        day = context.today
        self._sample = self._sample or day.sample()
        sample = self._sample
        assert sample is not None
        is_last_try = server in self._match_at
        finding = yield from compare(context, server, sample)
        if context.day is not day:
            return
        self._match_at[server] = inf if is_last_try else context.now + context.patience
        if finding is Finding.SAME:
            server.match()
        elif finding is Finding.DIFFERENT:
            _, position = server.newest
            server.differ(OTHER_MESSAGES, is_moving=end_of(sample) > position, may_be_next_day=False)

    def is_too_quiet(self, server: Server) -> bool:
        """Rule 9: a server that has frozen still sends heartbeats, and only another can show that."""
        context = self._context
        is_quiet = context.now - self.brought_at >= context.limits.soup_timeout
        if not (is_quiet and self._turns.ready(context.now) and context.ledger.books.market_event in _MARKET_OPEN):
            return False
        return any(other is not server and other.ready_at <= context.now for other in self.servers)

    def turn_from(self, server: Server) -> None:
        context = self._context
        self._turns.use(context.now)
        self.left_at[server] = context.now
        self.due_a_visit = {other for other in self.servers if other is not server}
        self.silence = Silence(server, context.ledger.books.ts, context.now - self.brought_at)

    def note_next_message(self, server: Server) -> None:
        """Its timestamp shows whether the market was quiet, or only the server that was left."""
        context = self._context
        silence = self.silence
        self.silence = None
        if silence is None or silence.server is server:
            return
        quiet_seconds = (context.ledger.books.ts - silence.last_ts) / SECOND
        if silence.seconds - quiet_seconds > context.limits.line_lag:
            reason = f"it sent no message for {silence.seconds:.0f} s, while {server} went on"
            silence.server.fail(Verdict.CONTRADICTED, reason)
