class Batches:
    def receive(self, fd: int) -> tuple[list[bytes], bytes, float] | None:
        """Up to 128 waiting datagrams, their times as `read_mold` takes them, and the seconds that the first waited.

        None if there are none. It never blocks.
        """
