"""One channel: which source comes next, and whether its books can be trusted. It does no I/O and reads no clock.

Start with `trust.py`, `phases.py` and `channel.py`. docs/recovery.md gives the rules in words.
"""
