"""Reads recordings as entries. Start with `recording.py`, and then `reader.py`."""
