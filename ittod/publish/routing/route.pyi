from typing import final

from ittod.output.cursor import Cursor

@final
class Route(Cursor):
    """A cursor that is fed by a router, and so does not look through all the changes itself.

    It also withdraws a book whose instrument changes its symbol or leaves the filter.
    """

    def send_every_change(self, queue_limit: int) -> None:
        """Has states written after each message, as events are. Call it before the router is given this route."""

    def change_bounds(self, bounds: tuple[int, int, int, int] | None) -> None:
        """Call `apply_bounds` afterwards, until it is no longer `is_changing_bounds`."""

    def apply_bounds(self, budget: int) -> bytes:
        """The next slice of the instruments that enter the bounds, and of the withdrawals of those that leave."""

    @property
    def is_changing_bounds(self) -> bool: ...
    def take(self) -> bytes:
        """What the router has brought: events, withdrawals, and states if they are not conflated.

        They have the encoder's present stale mark, whenever they were written.
        """

    def trim(self) -> None:
        """Gives back the memory of large buffers that are empty."""

    @property
    def pending_bytes(self) -> int:
        """The memory that lists the states which are waiting for the reader."""

    def make_stale(self, records: bytes) -> bytes:
        """Marks as stale what was taken and not yet sent. The next `refresh` then queues every state again."""

    @property
    def every_change(self) -> bool: ...
    @property
    def overflowed(self) -> bool:
        """Whether one batch brought more than `queue_limit` or the router allows, so that changes were left out."""
