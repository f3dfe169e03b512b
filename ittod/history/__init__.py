"""Recorded days as tables, records and books. `__all__` is the whole public surface; docs/history.md describes it."""

from ittod.history.day import Day, open
from ittod.history.errors import DamageWarning, RecordingError, RecordingWarning

__all__ = ["DamageWarning", "Day", "RecordingError", "RecordingWarning", "open"]
