"""Encodes books and messages as the records that the socket gives and the commands print."""
