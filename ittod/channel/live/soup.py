"""Soup servers as the live source. Each connection takes two logins: one to learn the position, and one to follow."""

from math import inf

from ittod.channel.checks.questions import OTHER_MESSAGES, compare, has_day_from, note_lacking
from ittod.channel.checks.window import WINDOW
from ittod.channel.context import Context
from ittod.channel.day import Day
from ittod.channel.evidence import SAMPLE_MESSAGES, Finding, end_of
from ittod.channel.live.listening import Start, listen, note_login, packet_of
from ittod.channel.live.progress import Progress, Target
from ittod.channel.live.slip import Slip
from ittod.channel.live.source import LiveSources
from ittod.channel.sources.heard import Heard
from ittod.channel.sources.pace import Pace
from ittod.channel.sources.servers import Server
from ittod.channel.sources.source import Source
from ittod.channel.tasks import Steps, Task
from ittod.channel.trust import Stage, Standing, Verdict
from ittod.dates import SECOND
from ittod.entries import Marker, Run
from ittod.transport.framing import Packet
from ittod.transport.runs import cut
from ittod.transport.soup import Accepted, Ended, Event, Failed, Heartbeat

NEEDS_MOLD = 'it ends its replay with "M" and sends no live messages, so the channel needs Mold: add [channel.mold]'
_MARKET_OPEN = ("Q", "N")  # the system events that begin normal hours, and the options' late hours


class SoupServers(LiveSources):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        limits = context.limits
        self.servers = context.sources.soup
        self.may_follow = False  # The channel sets this and the next.
        self.awaits_snapshot = False  # Only the newest messages are wanted.
        self.progress: Progress | None = None  # of the connection that is followed
        self.task = Task(self._steps())
        self._target: Target | None = None
        self._slip = Slip()
        self._heard_at = -inf
        self._listened_at = dict.fromkeys(self.servers, -inf)
        self._brought_at = -inf  # when a server last brought a message that the books lacked
        self._left_at = dict.fromkeys(self.servers, -inf)
        self._match_at: dict[Server, float] = {}
        self._first_sample: Run | None = None
        self._current_until = -inf  # while the connection is left for a moment, to match a backup
        self._due_a_visit: set[Server] = set()  # since the server in use fell quiet
        self._began_at_first: set[Server] = set()
        longest = min(limits.rebuild_max, limits.reconnect_max)
        self._listens = {server: Pace(limits.rebuild_min, longest) for server in self.servers}
        self._turns = Pace(limits.soup_timeout, max(limits.soup_timeout, limits.rebuild_max))
        self._stalled: tuple[Progress, float] | None = None  # a connection that was ended for that, and when
        self._quiet: tuple[Server, int, float] | None = None  # one that was left for that, its last time and how long

    def poll(self) -> None:
        self.task.step()
        progress = self.progress
        if (progress and progress.is_current) or self._context.now < self._current_until:
            self.behind = None
        elif progress and self._slip.seconds > self._context.limits.max_delay:
            self.behind = f"the messages of {progress.target.server} come {self._slip.seconds:.1f} s late"
        else:
            self.behind = "catching up with the Soup server"

    def take_up(self, source: Source, heard: Heard) -> None:
        assert isinstance(source, Server)
        day = self._context.today
        source.heard = None
        source.is_tried = True
        self._heard_at = heard.heard_at
        if not day.position:
            day.start_at(heard.packets[0].seq)
            self._slip = Slip()
            self._first_sample = None
            self._brought_at = self._context.now
        for packet in heard.packets:
            if run := self._take(source, packet, self._context.ledger.next_seq, self._context.now):
                day.merger.backlog.add(run)
        if source not in self._began_at_first:
            source.position = heard.position

    @property
    def has_backup_to_match(self) -> bool:
        return self._backup_to_match() is not None

    @property
    def is_streaming(self) -> bool:
        return self.progress is not None or self._context.today.ended

    def silence(self) -> str | None:
        if self._context.now - self._heard_at < self._context.limits.line_timeout:
            return None
        return f"{self.progress.target.server} is silent" if self.progress else "not logged in"

    def may_bring(self, gap: range) -> bool:
        if self.progress is None:
            return True
        return self.progress.next_seq <= gap.start or self._can_replay(gap.start)

    def _can_replay(self, seq: int) -> bool:
        return any(server.is_used and server.lacks_before <= seq for server in self.servers)

    # Which server is next

    def _steps(self) -> Steps[None]:
        while True:
            if backup := self._backup_to_match():
                yield from self._match_backup(backup)
            server = self._choose()
            if server is None or not server.is_free(self._context.now):
                yield
            elif self._target and self._target.server is server and self._is_worth_following(server):
                yield from self._follow(self._target)
                yield
            else:
                yield from self._listen(server)

    def _backup_to_match(self) -> Server | None:
        """Rule 2: a backup that had only its position to show is asked again once there is a message."""
        context = self._context
        if context.day is None or not context.day.has_sample or context.trust.stage is Stage.ROLL_CALL:
            return None
        for server in self.servers:
            is_unmatched = server.standing in (Standing.UNHEARD, Standing.UNPROVEN) and not server.trouble
            is_due = context.now >= self._match_at.get(server, -inf)
            if is_unmatched and is_due and context.trust.members[server.number].is_on_roll:
                return server
        return None

    def _match_backup(self, server: Server) -> Steps[None]:
        """One that lags is asked once more, when it has had its time. Each question interrupts the feed."""
        context = self._context
        sample = self._first_sample = self._first_sample or context.today.sample()
        assert sample is not None
        is_last_try = server in self._match_at
        finding = yield from compare(context, server, sample)
        self._match_at[server] = inf if is_last_try else context.now + context.patience
        if finding is Finding.SAME:
            server.match()
        elif finding is Finding.DIFFERENT:
            server.differ(OTHER_MESSAGES, is_moving=True, may_be_next_day=False)

    def _choose(self) -> Server | None:
        context = self._context
        is_calling = context.trust.stage is Stage.ROLL_CALL
        if context.look_ups:
            return None
        for server in self.servers:  # Each is heard once a day, before the day is followed.
            if server.standing is Standing.UNHEARD and not server.trouble and (is_calling or not server.is_tried):
                return server
        # Until the day may be followed, the servers are only heard now and then, in case they have more to show.
        ready = list(filter(self._is_ready, self.servers))
        if context.day and not self.may_follow:
            is_due = context.now - max(self._listened_at.values()) >= context.limits.rebuild_min
            return min(ready, key=self._listened_at.__getitem__, default=None) if is_due else None
        return min(ready, key=self._preference, default=None)

    def _is_ready(self, server: Server) -> bool:
        now = self._context.now
        is_about_to_be = server.is_busy and server.is_used and not server.trouble
        is_followed = self._target and self._target.server is server and self._is_worth_following(server)
        return (server.ready_at <= now or is_about_to_be) and (bool(is_followed) or self._listens[server].ready(now))

    def _preference(self, server: Server) -> tuple[bool, bool, bool, bool, float]:
        lacks_messages = server.lacks_before > self._context.ledger.next_seq
        has_other_stream = server.standing in (Standing.STILL, Standing.OPPOSED, Standing.LEFT, Standing.OVERTAKEN)
        is_due_a_visit = server in self._due_a_visit
        return not is_due_a_visit, has_other_stream, lacks_messages, bool(server.trouble), self._left_at[server]

    def _is_worth_following(self, server: Server) -> bool:
        context = self._context
        day = context.day
        if day is None or not (self.may_follow and server.is_used) or server.heard:
            return False
        if day.ended and context.ledger.next_seq >= day.position and server not in self._began_at_first:
            return False
        return server.position >= day.position or server in self._began_at_first

    def _listen(self, server: Server) -> Steps[None]:
        context = self._context
        asked_at = context.now
        self._target = None
        self._due_a_visit.discard(server)
        answer = yield from listen(context, server, must_advance=not server.is_used and len(self.servers) > 1)
        if answer is None:
            return
        self._listened_at[server] = context.now
        start, packets = answer
        if start is Start.NEVER_LIVE:
            self._note_marker(server)
            return
        if start is Start.FIRST and server not in self._began_at_first:
            self._began_at_first.add(server)  # The next login will show whether it always does.
            return
        if start is Start.NEWEST:
            self._began_at_first.discard(server)
        self._target = Target(server, packets[-1].end if start is Start.NEWEST else None, context.now)
        self._judge_stall(self._target)
        if start is Start.NEWEST or not server.is_used:
            note_login(context, server, packets)
        yield  # The arbiter compares it with the day meanwhile.
        is_first = server.is_used and not (self.may_follow or context.trust.objectors)
        if not (self._is_worth_following(server) or is_first):
            self._listens[server].use(context.now)
            if server.is_used and not server.heard and server.position < context.today.position:
                note_lacking(context, server, server.position, asked_at)

    def _judge_stall(self, target: Target) -> None:
        if self._stalled and self._stalled[0].target.server is target.server:
            progress, hung_up_at = self._stalled
            limits = self._context.limits
            seconds = progress.seconds_behind(target, hung_up_at)
            if seconds <= limits.max_delay:
                self._slip.disprove()
            elif seconds > limits.line_lag and not progress.has_gained(target):
                reason = "its messages come more slowly than the feed runs"
                target.server.give_up(Verdict.CONTRADICTED, reason, self._context.now)
        self._stalled = None

    def _note_marker(self, server: Server) -> None:
        server.give_up(Verdict.CONTRADICTED, NEEDS_MOLD, self._context.now)
        self.misconfigured = f"{server}: {NEEDS_MOLD}"

    # The connection that brings the day

    def _first_wanted(self, day: Day, server: Server) -> int:
        """It begins a little early, so that its first messages can be compared."""
        first = day.position - WINDOW if self.awaits_snapshot else self._context.ledger.next_seq - SAMPLE_MESSAGES
        return max(first, server.lacks_before)

    def _follow(self, target: Target) -> Steps[None]:
        context = self._context
        day = context.today
        server = target.server
        first = self._first_wanted(day, server)
        with server.connection(day.name, first, context.now) as client:
            while context.day is day and server.is_used and self.may_follow and not context.look_ups:
                if not all(self._handle(event, target, first) for event in server.poll(context.now)):
                    break
                if self.progress and not client.behind and self._must_leave(self.progress, day):
                    break
                yield
            if client.accepted or not server.is_busy:
                self._target = None
        self.progress = None

    def _handle(self, event: Event, target: Target, first: int) -> bool:
        """False if the connection is over."""
        context = self._context
        day = context.today
        server = target.server
        self._heard_at = context.now
        if isinstance(event, Accepted):
            self.progress = Progress(context, target, self._slip, event.seq)
            return has_day_from(context, server, event, first)
        if isinstance(event, Marker):
            self._note_marker(server)
        if isinstance(event, Marker | Failed) or self.progress is None:
            self._heard_at = day.heard_at if server.is_busy else -inf
            return False
        if isinstance(event, Run):
            return self._take_run(event, self.progress, day)
        seq = self.progress.next_seq
        packet = Packet(day.session, seq, seq, b"", ends_session=isinstance(event, Ended))
        if seq < server.position and target.position is None:
            note_login(context, server, [packet])
            return False
        self._take(server, packet, context.ledger.next_seq, context.now)
        self.progress.note_heartbeat()
        self.misconfigured = None
        return isinstance(event, Heartbeat)

    def _take_run(self, run: Run, progress: Progress, day: Day) -> bool:
        context = self._context
        server = progress.target.server
        agreed, differing = day.fingerprints.compare(run.seq, run.body)
        if differing:
            note_login(context, server, [packet_of(day.session, run)])
            assert server.heard is not None
            server.heard.first_seq = 0  # Its numbers have not gone straight on, since they differ from its own.
            self._listens[server].use(context.now)
            return False
        if agreed and run.seq < context.ledger.next_seq and server.standing is Standing.PROVEN:
            server.match()
        # The times of two messages matter: the first after a quiet spell, and the first after the target.
        ends = {end_of(run), context.ledger.next_seq + 1 if self._quiet else 0, (progress.target.position or 0) + 1}
        first = run.seq
        for end in sorted(end for end in ends if run.seq < end <= end_of(run)):
            self._apply(server, cut(run, first, end), day)
            progress.note_messages(end)
            first = end
        server.position = max(server.position, end_of(run))
        return True

    def _apply(self, server: Server, run: Run, day: Day) -> None:
        context = self._context
        ledger = context.ledger
        was_at = ledger.next_seq
        if due := self._take(server, packet_of(day.session, run), was_at, context.now):
            context.apply(due)
        while ledger.next_seq < end_of(run) and not day.merger.holding and (due := day.merger.take(ledger.next_seq)):
            context.apply(cut(due, due.seq, end_of(run)))
        if end_of(run) > was_at:
            self._brought_at = context.now
        if self._quiet and ledger.next_seq > was_at:
            quiet, last_ts, seconds = self._quiet
            self._quiet = None
            if quiet is not server and seconds - (ledger.books.ts - last_ts) / SECOND > context.limits.line_lag:
                quiet.fail(Verdict.CONTRADICTED, f"it sent no message for {seconds:.0f} s, while {server} went on")

    def _must_leave(self, progress: Progress, day: Day) -> bool:
        context = self._context
        server = progress.target.server
        progress.note_time()
        gap = day.merger.gap(context.ledger.next_seq)
        if gap and gap.start < progress.next_seq and self._can_replay(gap.start) and not self.awaits_snapshot:
            return True
        if self._backup_to_match():
            self._current_until = context.now + context.limits.max_delay if progress.is_current else -inf
            return True
        if progress.is_stalled:
            self._stalled = progress, context.now
            return True
        if progress.is_current:
            self._listens[server].reset()
            if server.trouble:
                server.recover()
        if not (progress.is_current and self._is_suspiciously_quiet(server)):
            return False
        self._turns.use(context.now)
        self._left_at[server] = context.now
        self._due_a_visit = {other for other in self.servers if other is not server}
        self._quiet = server, context.ledger.books.ts, context.now - self._brought_at
        return True

    def _is_suspiciously_quiet(self, server: Server) -> bool:
        """Rule 9: a server that has frozen still sends heartbeats, and only another can show that."""
        context = self._context
        is_quiet = context.now - self._brought_at >= context.limits.soup_timeout
        if not (is_quiet and self._turns.ready(context.now) and context.ledger.books.market_event in _MARKET_OPEN):
            return False
        return any(other is not server and other.ready_at <= context.now for other in self.servers)
