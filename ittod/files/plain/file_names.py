"""What the name of one of Nasdaq's day files says. No other name is trusted, since a date in it may be any date."""

import contextlib
import datetime
import os
import re

_FORMS = (
    (r"(\d{8})[._-].*(?:NASDAQ|ITCH|ITTO)", ("%m%d%Y", "%Y%m%d")),  # 07012026.NASDAQ_ITCH50, 20260701.BX_ITCH_50
    (r"S(\d{6})[._-]", ("%m%d%y",)),  # S070126-v50.txt
)
_MARKETS = {"BX": "B", "PSX": "X"}
_YEARS = range(2000, 2200)


def date_in_name(path: str) -> datetime.date | None:
    for pattern, layouts in _FORMS:
        digits = re.match(pattern, os.path.basename(path), re.IGNORECASE | re.ASCII)
        if digits is None:
            continue
        for layout in layouts:
            with contextlib.suppress(ValueError):
                date = datetime.datetime.strptime(digits[1], layout).date()
                if date.year in _YEARS:
                    return date
    return None


def market_in_name(path: str) -> str | None:
    found = re.search(r"[._-](BX|PSX)([._-]|$)", os.path.basename(path).upper())
    return _MARKETS[found[1]] if found and date_in_name(path) else None
