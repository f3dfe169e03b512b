"""Compiled watchers of the books, which note each change as a row of a fixed size."""
