"""The formats that `ittod export` writes. Start with `formats.py`."""
