"""Recorded days as tables, records and books. `__all__` is the whole public surface; see docs/study/python.md."""

from typing import TYPE_CHECKING

from ittod.history.errors import DamageWarning, RecordingError, RecordingWarning

if TYPE_CHECKING:
    from ittod.history.day import Day, open

__all__ = ["DamageWarning", "Day", "RecordingError", "RecordingWarning", "open"]


def __getattr__(name: str) -> object:
    """The file commands use parts of this package, and start sooner without the rest."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from ittod.history import day

    return getattr(day, name)


def __dir__() -> list[str]:
    return __all__
