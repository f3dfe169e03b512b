from typing import final

FULL_BATCH: int

@final
class Batches:
    def receive(self, fd: int) -> tuple[list[bytes], bytes, float] | None:
        """Up to 128 waiting datagrams, their times as `read_mold` takes them, and the seconds that the first waited.

        None if there are none. It waits for nothing but the end of a `read_ahead` that is under way.
        """

    def read_ahead(self, fd: int) -> None:
        """Has the thread in `serve` fetch what the next `receive` will give."""

    def serve(self) -> None:
        """The body of that thread. It holds no lock of Python's, and returns after `stop`."""

    def stop(self) -> None:
        """After this the thread no longer uses the socket. What it has read ahead is dropped."""
