"""Checks a server on both sides of a gap: by the books' last messages, and by the live source's after it."""

from ittod.channel.checks.questions import compare, fetch, prove, report
from ittod.channel.context import Context
from ittod.channel.evidence import Finding, end_of, sample_of
from ittod.channel.sources.addresses import MessageServer
from ittod.channel.tasks import Steps
from ittod.channel.trust import Standing
from ittod.entries import Run, Session


def check_sides(context: Context, server: MessageServer, before: Run | None, after: Run | None) -> Steps[Finding]:
    """`before` is the books' last messages, if the server is to go on from them. `after` is a sample of the day."""
    if before is None or (sample_of(context.feed, before) is None and after is None):
        return (yield from prove(context, server, after))
    if after is None or (end_of(after) <= end_of(before) and sample_of(context.feed, before)):
        of_before = yield from compare(context, server, before)
        if of_before is Finding.DIFFERENT and (yield from _has_moved_on_with_lines(context, server, before)):
            _drop_live_messages(context, before, f"{server} is at the same position, on another day")
        return report(context, server, of_before)
    of_after = yield from compare(context, server, after)
    if of_after not in (Finding.SAME, Finding.DIFFERENT):
        return of_after
    of_before = yield from compare(context, server, before)
    is_across_gap = after.seq >= end_of(before) == context.ledger.next_seq
    if is_across_gap and (of_before, of_after) == (Finding.DIFFERENT, Finding.SAME):
        _drop_books(context)
        server.match()
        return Finding.NOT_YET
    if is_across_gap and (of_before, of_after) == (Finding.SAME, Finding.DIFFERENT) and sample_of(context.feed, before):
        _drop_live_messages(context, before, f"{server} has the messages before a gap, and not those that it brought")
        return Finding.FAILED
    return report(context, server, of_before if of_after is Finding.SAME else of_after)


def _has_moved_on_with_lines(context: Context, server: MessageServer, before: Run) -> Steps[bool]:
    """Whether a server that had the day stands exactly where the lines do, when they have brought only heartbeats."""
    position = context.today.merger.highest
    if server.standing is not Standing.PROVEN or position <= end_of(before):
        return False
    answer = yield from fetch(context, server, position - 1, position + 1, enough=1)
    return answer is not None and end_of(answer) == position


def _drop_books(context: Context) -> None:
    """The books are not of the stream that the lines and the server have. To subscribers this is a new day."""
    if context.footing:
        context.footing.source.stand_still("its last messages are not the exchange's under the same numbers")
    context.today.discard(1, context.ledger.next_seq)
    context.apply(Session(context.today.name))


def _drop_live_messages(context: Context, before: Run, reason: str) -> None:
    """The lines have left the books' stream during the gap, most likely for a new day under the same name."""
    context.today.withdraw(before)
    for line in context.sources.lines:
        if line.is_used and (line.position > end_of(before) or line.leap):
            line.position = end_of(before)
            line.differ(reason, is_moving=True, may_be_next_day=True)


def explain_difference(context: Context, server: MessageServer, run: Run) -> Steps[Finding]:
    """For a server that has given a run which differs from the day's messages."""
    finding = yield from check_sides(context, server, context.ledger.tail(), context.today.sample())
    if finding is not Finding.SAME:
        return finding
    # It has the day on both sides, so what it differs from was a stray.
    context.today.discard(run.seq, end_of(run))
    return Finding.NOT_YET
