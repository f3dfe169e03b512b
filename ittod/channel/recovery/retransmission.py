"""Fills gaps from the request servers."""

from ittod.channel.checks.questions import fetch, note_lacking
from ittod.channel.context import Context
from ittod.channel.evidence import AGREES, Finding
from ittod.channel.footing import Footing
from ittod.channel.recovery.sides import check_sides, explain_difference
from ittod.channel.sources.requests import RequestServer
from ittod.channel.tasks import Steps, Task
from ittod.channel.trust import Standing
from ittod.entries import Rewind, Run
from ittod.transport.runs import run_of
from ittod.transport.sessions import session_name


def retransmit(context: Context, from_start: bool, sample: Run | None) -> Steps[Finding]:
    """Every server is checked at once, and the first to match is used. It goes on until it is stopped or stalls."""
    before = None if from_start else context.ledger.tail()
    servers = context.sources.requester.servers
    checks = {server: Task(check_sides(context, server, before, sample)) for server in servers}
    while True:
        for server, check in checks.items():
            if check.step() and check.result in AGREES:
                return (yield from _use(context, server, from_start))
        if all(check.is_done for check in checks.values()):
            is_behind = any(check.result is Finding.NOT_YET for check in checks.values())
            return Finding.NOT_YET if is_behind else Finding.FAILED
        yield


def _use(context: Context, server: RequestServer, from_start: bool) -> Steps[Finding]:
    ledger = context.ledger
    day = context.today
    requester = context.sources.requester
    if from_start:
        # The books are dropped only for a server that still has the start of the day.
        answer = yield from fetch(context, server, 1, 2, enough=1)
        if answer is None or not answer.count:
            return Finding.FAILED
        context.apply(Rewind())
    if server.standing is Standing.PLACED:
        context.footing = Footing(server, ledger, day.position)
    requester.forget()
    began_at = gained_at = context.now
    reached = ledger.next_seq
    while context.now - gained_at < context.limits.request_timeout:
        holes = day.merger.backlog.holes(ledger.next_seq, day.merger.highest_at(context.now - context.limits.line_wait))
        requester.ask_for(server, day.session, holes, context.now)
        yield
        for packet in server.answers:
            if not day.is_named(session_name(packet.session)):
                continue
            if day.fingerprints.compare(packet.seq, packet.body)[1]:
                return (yield from explain_difference(context, server, run_of(packet)))
            requester.answered(packet.seq, packet.end)
            day.fill(run_of(packet), ledger.next_seq)
        if ledger.next_seq != reached:
            reached = ledger.next_seq
            gained_at = context.now
    # It has answered the check, so it is behind and not silent.
    return note_lacking(context, server, ledger.next_seq, max(began_at, min(gained_at, server.answered_at)))
