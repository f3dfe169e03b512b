"""The phases of a channel. It is in the first phase of this table whose condition holds.

`Conditions` has a method for each phase that tests its condition, and `Channel` has one for each kind of work. The
diagram in docs/recovery.md is made from this table.
"""

from enum import Enum, auto

from ittod.ledger.reporter import State


class Work(Enum):
    FOLLOW = auto()  # Apply the messages that are next in order, and fetch what is missing.
    HOLD = auto()  # Keep what arrives, and apply none of it.
    REST = auto()  # Serve the closing books, and watch for the next day.
    WAIT = auto()  # Fetch what can be had without a live source.


class Phase(Enum):
    """Each has the state that subscribers are told, whether its books are fresh, its condition, and its work."""

    MISCONFIGURED = State.DEGRADED, False, "The source is another feed, or Soup that never goes live", Work.FOLLOW
    DISPUTED = State.DEGRADED, False, "Two live sources disagree, and nothing shows which is right", Work.HOLD
    CONFIRMING = State.SYNCING, False, "Saved books, or a line that may disagree, are being checked", Work.HOLD
    EXPIRED = State.ENDED, False, "The session has ended, and its books are doubted or old", Work.FOLLOW
    ENDED = State.ENDED, True, "The session has ended, and every message has been applied", Work.REST
    WAITING = State.WAITING, False, "No live source is bringing the day", Work.WAIT
    LOADING = State.SYNCING, False, "A snapshot is loading to replace the books", Work.FOLLOW
    DEGRADED = State.DEGRADED, False, "The books have missed messages, or are shown to be wrong", Work.FOLLOW
    LATE = State.RECOVERING, False, "The daemon has kept messages waiting for longer than max_delay", Work.FOLLOW
    JOINING = State.SYNCING, False, "These books, or this Soup connection, have yet to catch up", Work.FOLLOW
    RECOVERING = State.RECOVERING, False, "A message has been missing for longer than line_wait", Work.FOLLOW
    LIVE = State.LIVE, True, "None of these", Work.FOLLOW

    def __init__(self, state: State, is_fresh: bool, condition: str, work: Work) -> None:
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
