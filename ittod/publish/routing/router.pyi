from collections.abc import Sequence
from typing import final

from ittod.book.books import Watcher
from ittod.output.encoder import Encoder
from ittod.publish.routing.board import BoardWriter
from ittod.publish.routing.route import Route

@final
class Router(Watcher):
    """Brings each change of the books to the routes that may want it, and to the board.

    While the books have a router, nothing else may set their `listening` or `watcher`, or call their `settle`.
    """

    def __init__(self, encoder: Encoder, batch_bytes: int) -> None:
        """Once one batch has given the routes `batch_bytes` in all, each with more than an equal share overflows."""

    def add(self, route: Route) -> None: ...
    def remove(self, route: Route) -> None: ...
    def use_board(self, board: BoardWriter | None) -> None: ...
    def route(self) -> Sequence[Route]:
        """Call it after each batch of messages, and then `take` from each route that it returns."""

    def close(self) -> None:
        """Lets go of the books, which would otherwise keep it and themselves alive."""
