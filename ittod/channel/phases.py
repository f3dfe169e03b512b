"""The phases of a channel. It is in the first phase of this table whose condition holds.

`Conditions` has a method for each phase that tests its condition. A test holds docs/recovery.md to this table.
"""

from enum import Enum

from ittod.ledger.reporter import State


class Phase(Enum):
    """Each has the state that subscribers are told, whether its books are fresh, and its condition."""

    MISCONFIGURED = State.DEGRADED, False, "The source is another feed, or Soup that never goes live"
    DISPUTED = State.DEGRADED, False, "Sources disagree"
    CONFIRMING = State.SYNCING, False, "The roll call, a journal or a source that has left the day is being checked"
    EXPIRED = State.ENDED, False, "The session has ended, and its books are doubted or old"
    ENDED = State.ENDED, True, "The session has ended, and every message has been applied"
    WAITING = State.WAITING, False, "No live source is bringing the day"
    LOADING = State.SYNCING, False, "A snapshot is loading"
    DEGRADED = State.DEGRADED, False, "The books have missed messages, or are shown to be wrong"
    LATE = State.RECOVERING, False, "The daemon has kept messages waiting for longer than `max_delay`"
    JOINING = State.SYNCING, False, "The books or the Soup connection have yet to catch up, or `expect` is not met"
    RECOVERING = State.RECOVERING, False, "A message has been missing for longer than `line_wait`"
    LIVE = State.LIVE, True, "None of these"

    def __init__(self, state: State, is_fresh: bool, condition: str) -> None:
        self.state = state
        self.is_fresh = is_fresh
        self.condition = condition
