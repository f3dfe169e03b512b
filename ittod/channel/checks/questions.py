"""Asks a request or Soup server for a few messages, and compares them with the day's."""

from collections.abc import Sequence
from math import inf

from ittod.channel.context import Context
from ittod.channel.evidence import AGREES, Finding, compare_runs, end_of
from ittod.channel.sources.addresses import MessageServer
from ittod.channel.sources.pace import Pace
from ittod.channel.sources.requests import RequestServer
from ittod.channel.sources.servers import Server
from ittod.channel.tasks import Steps
from ittod.channel.trust import Standing, Verdict
from ittod.entries import Run
from ittod.transport.runs import cut, run_of
from ittod.transport.sessions import session_name
from ittod.transport.soup import Accepted, Failed

OTHER_MESSAGES = "it has other messages than the live source, under the same numbers"
_YESTERDAY = "it still has the day before"


def fetch(context: Context, server: MessageServer, first: int, end: int, enough: int) -> Steps[Run | None]:
    """As many of those messages as it has, or `enough` of them. None if the login failed, or is of another session."""
    if isinstance(server, RequestServer):
        return (yield from _request(context, server, first, end, enough))
    while True:
        while not server.is_free(context.now):
            yield
        answer = yield from _log_in(context, server, first, end)
        if not server.is_busy:
            return answer


def _extend(answer: Run, more: Run, end: int) -> Run:
    if not more.seq <= end_of(answer) < end_of(more):
        return answer
    more = cut(more, end_of(answer), end)
    return Run(answer.seq, answer.count + more.count, answer.body + more.body)


def _request(context: Context, server: RequestServer, first: int, end: int, enough: int) -> Steps[Run]:
    requester = context.sources.requester
    day = context.today
    answer = Run(first, 0, b"")
    began_at = context.now
    retry_at = -inf
    while context.now - began_at < context.limits.request_timeout:
        wanted = end_of(answer)
        if context.now >= retry_at and requester.send(server, day.session, wanted, end - wanted, context.now):
            # A server says nothing of messages that it lacks, so only an old one shows whether it is there at all.
            if retry_at > -inf and server.answered_at < began_at and wanted > 1:
                requester.send(server, day.session, 1, 1, context.now)
            retry_at = context.now + context.limits.request_retry
        yield
        for packet in server.answers:
            if packet.seq == end_of(answer) < end and day.is_named(session_name(packet.session)):
                answer = _extend(answer, run_of(packet), end)
                retry_at = -inf
        if answer.count >= enough:
            break
    return answer


def _log_in(context: Context, server: Server, first: int, end: int) -> Steps[Run | None]:
    answer = Run(first, 0, b"")
    with server.connection(None, first, context.now) as client:
        while context.now - client.began_at <= context.limits.soup_timeout or not client.accepted:
            for event in server.poll(context.now):
                match event:
                    case Failed():
                        return None
                    case Accepted():
                        if not has_day_from(context, server, event, first):
                            return None
                        if 1 < event.seq < first:  # Some servers start every login at 1. Any other has no more.
                            return answer
                    case Run():
                        answer = _extend(answer, event, end)
                        if end_of(answer) == end:
                            return answer
                    case _:
                        return answer
            yield
    return answer


def has_day_from(context: Context, server: Server, accepted: Accepted, first: int) -> bool:
    """Whether it has accepted a login for today's session, and for the messages from `first`."""
    name = session_name(accepted.session)
    if not context.today.is_named(name):
        context.report_other_session(server, name)
    elif accepted.seq > first:
        server.lacks_before = accepted.seq
        server.fail(Verdict.CONTRADICTED, f"it no longer has the messages before {accepted.seq}")
    else:
        return True
    server.back_off(context.now)
    return False


def failure_of(server: MessageServer) -> Finding:
    return Finding.NOT_YET if isinstance(server, Server) and server.is_busy else Finding.FAILED


def note_lacking(context: Context, server: MessageServer, seq: int, asked_at: float) -> Finding:
    """Rule 3: a server that lacks a message is asked again, and is named only if it stays behind for `line_lag`."""
    is_silent = isinstance(server, RequestServer) and server.answered_at < asked_at
    if not context.is_overdue(seq, asked_at):
        if not is_silent:
            server.hear(f"it has yet to come to message {seq}")
        return Finding.FAILED if is_silent else Finding.NOT_YET
    if is_silent:
        server.fail(Verdict.UNREACHABLE, "it does not answer")
    else:
        server.fail(Verdict.CONTRADICTED, f"it lacks message {seq}, and is over {context.limits.line_lag:g} s behind")
    return Finding.FAILED


def compare(context: Context, server: MessageServer, sample: Run) -> Steps[Finding]:
    """Whether it has those messages. It is for the caller to report the answer."""
    asked_at = context.now
    answer = yield from fetch(context, server, sample.seq, end_of(sample), sample.count)
    if answer is None:
        return Finding.FAILED
    if compare_runs(context.feed, sample, answer) is Finding.DIFFERENT:
        if context.previous_day and context.previous_day.compare(answer) is Finding.SAME:
            server.stand_still(_YESTERDAY)
            return Finding.FAILED
        return Finding.DIFFERENT
    return Finding.SAME if answer.count == sample.count else note_lacking(context, server, end_of(answer), asked_at)


def report(context: Context, server: MessageServer, finding: Finding, reason: str = OTHER_MESSAGES) -> Finding:
    if finding is Finding.SAME:
        server.match()
    elif finding is Finding.PLACED:
        server.place()
    elif finding is Finding.DIFFERENT and context.may_be_yesterday(context.today.name) and not server.is_used:
        server.stand_still(_YESTERDAY)
    elif finding is Finding.DIFFERENT:
        server.differ(reason, may_be_next_day=server.standing is Standing.PROVEN or context.today.ended)
    return Finding.FAILED if finding in AGREES and not server.is_used else finding


def prove(context: Context, server: MessageServer, sample: Run | None) -> Steps[Finding]:
    """Matches a server by a sample of the day's messages or, if there is none, by its position."""
    if sample:
        return report(context, server, (yield from compare(context, server, sample)))
    day = context.today
    position = day.merger.highest
    asked_at = context.now
    first = max(position - 1, 1)
    answer = yield from fetch(context, server, first, position + 1, enough=1)
    if answer is None:
        return Finding.FAILED
    if (finding := day.compare(answer)) is not Finding.NOT_YET:
        return report(context, server, finding)
    if end_of(answer) < position or (isinstance(server, RequestServer) and not answer.count):
        return note_lacking(context, server, first, asked_at)
    if end_of(answer) > position:
        server.hear(f"it is past message {position - 1}, where the live source stands")
        return Finding.NOT_YET
    return report(context, server, Finding.PLACED)


def look_up(context: Context, servers: Sequence[MessageServer], first: int, end: int) -> Steps[Run | None]:
    """Those messages of the day, from a server that has matched it. None if none has them within `line_lag`."""
    deadline = context.now + context.limits.line_lag
    pace = Pace(context.limits.rebuild_min, context.limits.rebuild_max)
    sample = None  # A server that lags is asked for the same messages again, since it would never have the newest.
    with context.looking_up():
        while True:
            sample = sample or context.today.sample()
            may_come = False
            for server in sorted(servers, key=lambda each: not each.is_used):
                if server.trouble or server.standing in (Standing.STILL, Standing.OPPOSED):
                    continue
                if not server.is_used:
                    may_come |= (yield from prove(context, server, sample)) is Finding.NOT_YET
                if not server.is_used:
                    continue
                asked_at = context.now
                answer = yield from fetch(context, server, first, end, end - first)
                if answer and end_of(answer) == end:
                    return answer
                may_come |= server.answered_at >= asked_at if isinstance(server, RequestServer) else not server.trouble
            if not may_come or context.now >= deadline:
                return None
            yield from context.sleep(min(pace.use(context.now), deadline))
