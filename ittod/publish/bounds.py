"""The bounds on expiry and strike in a request."""

import datetime
import math
import re
from decimal import Decimal
from typing import Annotated

from pydantic import AfterValidator, Field

_LATEST_EXPIRY = 999_999
_HIGHEST_STRIKE = 99_999_999


def _expiry(text: str) -> str:
    try:
        if re.fullmatch(r"\d{4}-\d\d-\d\d", text, re.ASCII):
            return datetime.date.fromisoformat(text).isoformat()
    except ValueError:
        pass
    raise ValueError(f'{text[:40]!r} is not a date, such as "2027-01-15"')


def _strike(given: str | float) -> str:
    if not re.fullmatch(r"\d{1,12}(\.\d{1,20})?", str(given), re.ASCII):
        raise ValueError(f'{str(given)[:40]!r} is not a price, such as "222.50"')
    return str(given)


def _in_order(kind: type[str] | type[Decimal]) -> AfterValidator:
    def check(pair: list[str | None]) -> list[str | None]:
        lowest, highest = pair
        if lowest is not None and highest is not None and kind(lowest) > kind(highest):  # type: ignore[operator]
            raise ValueError(f"the lowest comes first, but {lowest} is above {highest}")
        return pair

    return AfterValidator(check)


_PAIR = Field(min_length=2, max_length=2)
Expiries = Annotated[list[Annotated[str, AfterValidator(_expiry)] | None], _PAIR, _in_order(str)]
Strikes = Annotated[list[Annotated[str | int | float, AfterValidator(_strike)] | None], _PAIR, _in_order(Decimal)]


def osi_bounds(expiries: Expiries | None, strikes: Strikes | None) -> tuple[int, int, int, int] | None:
    """In the form that a route takes, which is that of an OSI symbol."""
    first, last = expiries or (None, None)
    lowest, highest = strikes or (None, None)
    if (first, last, lowest, highest) == (None,) * 4:
        return None
    return (
        0 if first is None else _yymmdd(first),
        _LATEST_EXPIRY if last is None else _yymmdd(last),
        0 if lowest is None else math.ceil(Decimal(lowest) * 1000),
        _HIGHEST_STRIKE if highest is None else math.floor(Decimal(highest) * 1000),
    )


def _yymmdd(date: str) -> int:
    """A date in another century is below or above every option's."""
    return int(date.replace("-", "")) - 20_000_000
