"""Times of day, intervals and windows, as people write them."""

import datetime
import re
from dataclasses import dataclass

from ittod.dates import DAY, EVENING, NEW_YORK, SECOND
from ittod.disk.stream import ChoiceError

NEVER = 2**64 - 1  # later than any `ts`

Time = str | datetime.time | datetime.datetime
Interval = str | datetime.timedelta

_CLOCK = re.compile(r"([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d)(?:\.(\d{1,9}))?)?", re.ASCII)
_DATED = re.compile(r"(\d{4}-\d\d-\d\d)[T ]([\d:.]+)(Z|[+-]\d\d:?\d\d)?", re.ASCII | re.IGNORECASE)
_INTERVAL = re.compile(r"(\d{0,15})\s*([a-z]+)", re.ASCII)
_UNITS = {"ms": SECOND // 1000, "s": SECOND, "sec": SECOND, "m": 60 * SECOND, "min": 60 * SECOND}
_UNITS |= {"h": 3600 * SECOND, "d": DAY}


@dataclass(frozen=True)
class Moment:
    """A time in New York. Without a date, it comes on every day of a recording."""

    ts: int
    date: datetime.date | None = None
    is_open: bool = False  # It stands for a window's start that was not given.

    def ts_on(self, date: datetime.date | None, began_at_night: bool | None) -> int:
        """In the session that began on `date`. If that was at night, a time before the evening is the next day's."""
        if self.date is None:
            return self.ts + DAY if began_at_night and self.ts < EVENING and not self.is_open else self.ts
        if date is None:
            raise ChoiceError("the recording does not tell its date; give it, or leave the date out of the time")
        return min(max((self.date - date).days * DAY + self.ts, 0), NEVER)


@dataclass(frozen=True)
class Window:
    """From `start`, up to but not including `end`."""

    start: Moment = Moment(0, is_open=True)
    end: Moment = Moment(NEVER)

    @property
    def is_dated(self) -> bool:
        return self.start.date is not None or self.end.date is not None

    def on(self, date: datetime.date | None, began_at_night: bool | None) -> range:
        """The values of `ts` that it covers in that day's session."""
        return range(self.start.ts_on(date, began_at_night), self.end.ts_on(date, began_at_night))


def parse_window(start: Time | None, end: Time | None) -> Window:
    first = Window.start if start is None else parse_moment(start)
    last = Window.end if end is None else parse_moment(end)
    if first.date and last.date:
        is_empty = (last.date, last.ts) <= (first.date, first.ts)
    else:
        is_empty = last.ts <= first.ts and first.date == last.date
    if is_empty:
        raise ChoiceError(f"the window ends at {end}, which is not after its start")
    return Window(first, last)


def parse_moment(time: Time) -> Moment:
    if type(time).__name__ == "datetime64":  # NumPy is slow to load, and `ittod book` has no other need of it.
        # One from a table is in UTC, and any other time without a zone is in New York.
        raise ChoiceError(f"NumPy's {time} has no time zone; if it is from a table, add one: '{time}Z'")
    if isinstance(time, datetime.datetime) and time == time:  # The missing time of pandas differs from itself.
        return _moment_of(time, getattr(time, "nanosecond", 0))  # A pandas Timestamp has nanoseconds.
    text = time.isoformat() if isinstance(time, datetime.time) else str(time).strip()
    dated = _DATED.fullmatch(text)
    ts = _clock_ts(dated[2] if dated else text)
    if ts is None:
        raise ChoiceError(f"{text!r} is not a time like 09:30, 09:30:00.25 or 2026-12-21T09:30")
    if not dated:
        return Moment(ts)
    zone = (dated[3] or "").upper()
    try:
        day = datetime.datetime.fromisoformat(f"{dated[1]}T00:00{zone}")
        return _moment_of(day + datetime.timedelta(microseconds=ts // 1000), ts % 1000)
    except (ValueError, OverflowError) as error:
        raise ChoiceError(f"{text!r} is not a time: {error}") from None


def _clock_ts(text: str) -> int | None:
    clock = _CLOCK.fullmatch(text)
    if clock is None:
        return None
    seconds = int(clock[1]) * 3600 + int(clock[2]) * 60 + int(clock[3] or 0)
    return seconds * SECOND + int((clock[4] or "").ljust(9, "0"))


def _moment_of(time: datetime.datetime, nanoseconds: int) -> Moment:
    local = time.astimezone(NEW_YORK) if time.tzinfo else time
    seconds = local.hour * 3600 + local.minute * 60 + local.second
    return Moment(seconds * SECOND + local.microsecond * 1000 + nanoseconds, local.date())


def parse_interval(every: Interval) -> int:
    """In nanoseconds."""
    if isinstance(every, datetime.timedelta):
        length = every // datetime.timedelta(microseconds=1) * 1000
    elif (parts := _INTERVAL.fullmatch(str(every).strip().lower())) and parts[2] in _UNITS:
        length = int(parts[1] or 1) * _UNITS[parts[2]]
    else:
        raise ChoiceError(f"{every!r} is not an interval like 100ms, 10s, 1min or 1h")
    if not _UNITS["ms"] <= length <= DAY:
        raise ChoiceError(f"an interval is from a millisecond to a day long, and {every} is not")
    return length


def clock_text(ts: int) -> str:
    seconds, fraction = divmod(ts, SECOND)
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}.{fraction:09}"
