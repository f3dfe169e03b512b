"""Soup and Mold: framing and state machines without I/O, and the sockets that carry their bytes."""
