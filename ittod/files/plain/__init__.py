"""Reads plain files, which hold messages one after another and no packets. Start with `reader.py`."""
