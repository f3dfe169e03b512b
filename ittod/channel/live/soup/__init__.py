"""Soup servers as the live source, for a channel that has no lines."""
