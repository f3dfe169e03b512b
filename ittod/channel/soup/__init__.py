"""Soup servers as the live source.

Each connection is a `Visit`, which `visits.py` drives and `comparison.py` compares with the day. `backups.py` and
`positions.py` remember what the servers that are not in use have shown. `next_day.py` holds the day's judge back while
another server has yet to be heard. `source.py` does those steps in order.
"""
