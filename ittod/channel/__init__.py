"""One channel: which source comes next, and whether its books can be trusted. It does no I/O and reads no clock.

Start with `phases.py` and `channel.py`. docs/recovery.md gives the rules in words, and docs/architecture.md the files.
"""
