"""Reads the files that users have, and writes and reads the journal."""
