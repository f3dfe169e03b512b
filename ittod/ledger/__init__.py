"""Applies entries to the books, and tells subscribers how far to trust them, for a live channel and a file alike."""
