"""A recording's tables, as batches of columns and as Arrow. Start with `batches.py`."""
