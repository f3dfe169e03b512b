"""The phases of a channel. It is in the first phase of this table whose condition holds.

`Conditions` has a method for each phase that tests its condition, and `Channel` has one for each kind of work. The
diagram in docs/recovery.md is made from this table.
"""

from enum import Enum

from ittod.channel.ports import State


class Phase(Enum):
    """Each has the state that subscribers are told, whether its books are fresh, its condition, and its work."""

    MISCONFIGURED = State.DEGRADED, False, "The source is of another feed, or is Soup that never goes live", "follow"
    DISPUTED = State.DEGRADED, False, "Two live sources disagree, and nothing shows which is right", "hold"
    CONFIRMING = State.SYNCING, False, "Saved books, or a line that may disagree, are being checked", "hold"
    EXPIRED = State.ENDED, False, "The session has ended, and its books are doubted or old", "follow"
    ENDED = State.ENDED, True, "The session has ended, and every message has been applied", "rest"
    WAITING = State.WAITING, False, "No live source is bringing the day", "wait"
    LOADING = State.SYNCING, False, "A snapshot is loading to replace the books", "follow"
    DEGRADED = State.DEGRADED, False, "The books have missed messages, or are shown to be wrong", "follow"
    LATE = State.RECOVERING, False, "The daemon has kept messages waiting for longer than max_delay", "follow"
    JOINING = State.SYNCING, False, "These books, or this Soup connection, have yet to catch up", "follow"
    RECOVERING = State.RECOVERING, False, "A message has been missing for longer than line_wait", "follow"
    LIVE = State.LIVE, True, "None of these", "follow"

    def __init__(self, state: State, is_fresh: bool, condition: str, work: str) -> None:
        self.state = state
        self.is_fresh = is_fresh
        self.condition = condition
        self.work = work


def diagram() -> str:
    """In Mermaid's language."""
    lines = ["flowchart TD"]
    phases = list(Phase)
    for number, phase in enumerate(phases):
        freshness = "fresh" if phase.is_fresh else "stale"
        box = f'{phase.name}["{phase.name.lower()}: state {phase.state.value}, {freshness}"]'
        if number:
            target = box if phase is phases[-1] else f"q{number}"
            lines.append(f"    q{number - 1} -->|no| {target}")
        if phase is not phases[-1]:
            lines.append(f'    q{number}("{phase.condition}") -->|yes| {box}')
    return "\n".join(lines)
