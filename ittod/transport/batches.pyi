class Batches:
    def receive(self, fd: int) -> list[bytes]:
        """Up to 128 waiting datagrams, without blocking."""
