"""Recorded days as tables, records and books. `__all__` is the whole public surface; see docs/study/python.md."""

from ittod.history.day import Day, open
from ittod.history.errors import DamageWarning, RecordingError, RecordingWarning

__all__ = ["DamageWarning", "Day", "RecordingError", "RecordingWarning", "open"]
