"""Applies what the Soup connection that brings the day sends."""

from ittod.channel.checks.questions import has_day_from
from ittod.channel.context import Context
from ittod.channel.evidence import end_of
from ittod.channel.live.soup.backups import Backups
from ittod.channel.live.soup.listening import note_login, packet_of
from ittod.channel.live.soup.progress import Progress, Target
from ittod.channel.live.soup.slip import Slip
from ittod.channel.live.source import take
from ittod.channel.trust import Standing
from ittod.entries import Run
from ittod.transport.framing import Packet
from ittod.transport.runs import cut
from ittod.transport.soup import Accepted, Ended, Event, Heartbeat


class Connection:
    def __init__(self, context: Context, target: Target, first: int, slip: Slip, backups: Backups) -> None:
        """It has asked for the messages from number `first`."""
        self.progress: Progress | None = None  # once the login is accepted
        self._context = context
        self._day = context.today
        self._target = target
        self._server = target.server
        self._first = first
        self._slip = slip
        self._backups = backups

    def handle(self, event: Event) -> bool:
        """False if the connection is over."""
        if isinstance(event, Accepted):
            self.progress = Progress(self._context, self._target, self._slip, event.seq)
            return has_day_from(self._context, self._server, event, self._first)
        if self.progress and isinstance(event, Run):
            return self._take_run(event, self.progress)
        if self.progress and isinstance(event, Heartbeat | Ended):
            return self._take_position(isinstance(event, Ended), self.progress)
        return False

    def _take_position(self, has_ended: bool, progress: Progress) -> bool:
        context = self._context
        seq = progress.next_seq
        packet = Packet(self._day.session, seq, seq, b"", ends_session=has_ended)
        if seq < self._server.position and self._target.position is None:
            note_login(context, self._server, [packet])  # This is the first sign that its numbers have gone back.
            return False
        take(self._day, self._server, packet, context.ledger.next_seq, context.now)
        progress.note_heartbeat()
        return not has_ended

    def _take_run(self, run: Run, progress: Progress) -> bool:
        server = self._server
        next_seq = self._context.ledger.next_seq
        agreed, differing = self._day.fingerprints.compare(run.seq, run.body)
        if differing:
            heard = note_login(self._context, server, [packet_of(self._day.session, run)])
            heard.first_seq = 0  # It differs from its own earlier messages, so its numbers have begun again.
            return False
        if agreed and run.seq < next_seq and server.standing is Standing.PROVEN:
            server.match()
        # The times of two messages matter: the first after a silence, and the first after the target.
        ends = {end_of(run), next_seq + 1 if self._backups.silence else 0, (self._target.position or 0) + 1}
        first = run.seq
        for end in sorted(end for end in ends if run.seq < end <= end_of(run)):
            self._apply(cut(run, first, end))
            progress.note_messages(end)
            first = end
        server.position = max(server.position, end_of(run))
        return True

    def _apply(self, run: Run) -> None:
        context = self._context
        ledger = context.ledger
        merger = self._day.merger
        was_at = ledger.next_seq
        if due := take(self._day, self._server, packet_of(self._day.session, run), was_at, context.now):
            context.apply(due)
        while ledger.next_seq < end_of(run) and not merger.holding and (due := merger.take(ledger.next_seq)):
            context.apply(cut(due, due.seq, end_of(run)))
        if end_of(run) > was_at:
            self._backups.brought_at = context.now
        if ledger.next_seq > was_at:
            self._backups.note_next_message(self._server)
