"""Whether a server, a journal or a snapshot has the same stream as the live source.

Before it is used, a server is compared with a sample (`checks.py`), and saved books with the exchange (`saved.py`).
Afterwards, books that rest on a position alone are on probation (`probations.py`), and any may be audited (`audit.py`).
"""
