LONGEST_MESSAGE: int
"""Every feed's messages fit in one datagram. A length above this shows that a file has stopped making sense."""

def ordinary_messages(data: bytes, start: int, most_bytes: int) -> tuple[int, int]:
    """Passes over the messages that need no second look, and gives their count and their end.

    It stops before a system event or an end marker, and before a message unless it and the start of the next one
    both make sense.
    """

def add_shapes(shapes: dict[tuple[str, int], int], body: bytes) -> None:
    """Counts messages by type and length. An empty message has the type ""."""

def add_lengths(data: bytes, start: int, lengths: bytes, zeros: int) -> tuple[bytes, int]:
    """A body of the messages whose length `lengths` gives by type, and their end. Each follows `zeros` zero bytes."""
