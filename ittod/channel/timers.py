"""When a channel needs its next turn. It has this one timer, and each part looks at its own deadlines in every turn."""

from ittod.channel.parts import Parts
from ittod.channel.phases import Phase

# Seconds between turns.
_AT_ONCE = 0.0  # while there are messages to apply, or Soup bytes to read
_AUDITING = 0.001  # while books are being compared
_GAP_IS_NEW = 0.002  # while a gap waits for another line
_ACTIVE = 0.025  # while a login, a check or a recovery is under way
_IDLE = 0.1


def seconds_to_next_turn(parts: Parts, phase: Phase, now: float) -> float:
    day = parts.judge.day
    next_seq = parts.ledger.next_seq
    audit = parts.auditor.audit
    if parts.lateness.is_settling(now):
        return _ACTIVE
    if any(server.client and server.client.behind for server in parts.sources.logins):
        return _AT_ONCE
    if audit and audit.is_comparing and phase.is_fresh:
        return _AUDITING
    if day and not day.merger.holding and day.merger.highest > next_seq:
        if day.merger.gap(next_seq) is None:
            return _AT_ONCE
        if phase is Phase.LIVE or next_seq >= day.merger.highest_at(now - parts.limits.line_wait):
            return _GAP_IS_NEW
    is_active = parts.checker.running or phase in (Phase.JOINING, Phase.RECOVERING) or parts.live.is_opening
    return min(_ACTIVE if is_active else _IDLE, parts.limits.max_delay / 4)
