def pack(times: bytes) -> bytes:
    """The stored form of a run's `times`: about five bytes for a datagram, in place of sixteen."""

def unpack(data: bytes) -> bytes:
    """The `times` that were packed. Raises ValueError at bytes that `pack` cannot have written."""
