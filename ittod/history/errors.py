"""How problems with a recording reach a Python program."""

import contextlib
import inspect
import warnings
from collections import Counter
from collections.abc import Iterator

from ittod.disk.stream import ChoiceError, FileError

_MOST_WARNINGS = 20  # of each kind, in one reading


class RecordingError(ValueError):
    """The recording cannot be read at all, or not as it was asked for."""


class RecordingWarning(UserWarning):
    """Something is worth knowing, such as an unknown date or a symbol that matches nothing."""


class DamageWarning(RecordingWarning):
    """The recording is cut, damaged or has a gap. The result holds what could be read."""


class Warnings:
    """Takes the readers' remarks, and issues them as Python warnings."""

    def __init__(self) -> None:
        self._counts: Counter[type[RecordingWarning]] = Counter()

    def warn(self, text: str) -> None:
        self._issue(text, RecordingWarning)

    def fail(self, text: str) -> None:
        self._issue(text, DamageWarning)

    def _issue(self, text: str, category: type[RecordingWarning]) -> None:
        self._counts[category] += 1
        if self._counts[category] == _MOST_WARNINGS:
            text += " (any further warnings of this kind are left out)"
        if self._counts[category] <= _MOST_WARNINGS:
            warnings.warn(text, category, stacklevel=_callers_level())


def _callers_level() -> int:
    """A warning names the caller's line, however deep inside this package it arose."""
    level = 0
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("ittod", "contextlib"):
        frame = frame.f_back
        level += 1
    return level


@contextlib.contextmanager
def public_errors() -> Iterator[None]:
    try:
        yield
    except (FileError, ChoiceError) as error:
        raise RecordingError(str(error)) from None
