"""Mold lines as the live source.

A packet that fits the day is believed in `lines.py`. Any other is kept in its line's `Aside`. Once a turn, `review.py`
merges a line whose aside has proved it. An aside that is more than strays becomes an offer: `ballots.py` asks the
servers about it, the day's judge may move to it, and otherwise `disputes.py` says whether it makes the channel stale.
`source.py` does those steps in order.
"""
