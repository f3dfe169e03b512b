"""Days in New York, from whose midnight the exchange counts its timestamps.

A moment is a number of nanoseconds since 1970 UTC. Nothing here reads a clock.
"""

from datetime import date, datetime, time, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

NEW_YORK = ZoneInfo("America/New_York")
SECOND = 1_000_000_000
DAY = 24 * 3600 * SECOND
EVENING = (20 * 60 + 15) * 60 * SECOND  # Every feed's ordinary day has ended by 20:15.

_HALF_A_DAY = DAY // 2
# A clock that was never set, or a capture whose times were wiped, gives a moment outside the years 2000 to 2199.
_PLAUSIBLE = range(946_684_800 * SECOND, 7_258_118_400 * SECOND)


@lru_cache(maxsize=16)
def midnight(day: date) -> int:
    """The moment at which `day` begins in New York. A `ts` of that day counts from it."""
    return int(datetime.combine(day, time(), NEW_YORK).timestamp()) * SECOND


def start_of(day: date | None) -> int:
    """What to add to a `ts` to place it among other days. A day of unknown date comes first."""
    return midnight(day) if day else 0


def date_at(moment: int) -> date:
    return datetime.fromtimestamp(moment // SECOND, NEW_YORK).date()


def trading_date(recv_ts: int, ts: int) -> date | None:
    """The day of a message that the exchange stamped `ts` and that was received at the moment `recv_ts`."""
    if recv_ts not in _PLAUSIBLE:
        return None
    day = date_at(recv_ts)
    # An evening's message that arrives in the small hours is from the day before.
    if midnight(day) + ts - recv_ts > _HALF_A_DAY:
        return day - timedelta(days=1)
    return day
