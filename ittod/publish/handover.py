"""The answer to a `board` request."""

from ittod.publish.outbox import ClientSocket, json_line
from ittod.publish.outlet import Outlet
from ittod.publish.requests import RefusalError

_MOST_FILES = 253  # Linux passes no more than this in one message.


class Handover:
    def __init__(self, outlets: list[Outlet]) -> None:
        if len(outlets) > _MOST_FILES:
            raise RefusalError("too_large", f"a request may ask for {_MOST_FILES} channels' boards at most")
        self.outlets = outlets

    def prepare(self) -> bool:
        """Does a slice of the work on boards that are new, and says whether all are ready."""
        for outlet in self.outlets:
            board = outlet.board()
            if not board.writer.filled:
                board.fill()
                return False
        return True

    def send(self, socket: ClientSocket) -> bool:
        """False if it must be tried again later."""
        record = {"type": "board", "channels": [outlet.channel.name for outlet in self.outlets]}
        return socket.write_with_files(json_line(record), [outlet.board().file for outlet in self.outlets])
