"""Reads packet captures. Start with `reader.py`."""
