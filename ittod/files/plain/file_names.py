"""What the name of one of Nasdaq's day files says. No other name is trusted, since a date in it may be any date."""

import contextlib
import datetime
import os
import re

_FORMS = (
    (r"(\d{8})[._-](?=.*(?:NASDAQ|ITCH|ITTO))", ("%m%d%Y", "%Y%m%d")),  # 07012026.NASDAQ_ITCH50, 20260701.BX_ITCH_50
    (r"S(\d{6})[._-]", ("%m%d%y",)),  # S070126-v50.txt
)
# Anywhere else in a name, BX and PSX may be tickers.
_MARKET = re.compile(r"(BX|PSX)[._-]ITCH|V\d+-(BX|PSX)\.TXT")  # BX_ITCH_50, v50-bx.txt
_MARKETS = {"BX": "B", "PSX": "X"}
_YEARS = range(2000, 2200)


def _date_and_rest(path: str) -> tuple[datetime.date | None, str]:
    name = os.path.basename(path)
    for pattern, layouts in _FORMS:
        digits = re.match(pattern, name, re.IGNORECASE | re.ASCII)
        if digits is None:
            continue
        for layout in layouts:
            with contextlib.suppress(ValueError):
                date = datetime.datetime.strptime(digits[1], layout).date()
                if date.year in _YEARS:
                    return date, name[digits.end() :]
    return None, name


def date_in_name(path: str) -> datetime.date | None:
    return _date_and_rest(path)[0]


def market_in_name(path: str) -> str | None:
    date, rest = _date_and_rest(path)
    found = _MARKET.match(rest.upper())
    return _MARKETS[found[1] or found[2]] if found and date else None


def channel_in_name(path: str) -> str:
    """The name without its date and its endings, in the characters that a channel's name may have."""
    return as_channel_name(_date_and_rest(path)[1])


def as_channel_name(name: str) -> str:
    return re.sub(r"[^\w-]", "_", name.split(".")[0], flags=re.ASCII)[:32] or "file"


def may_be_one_stream(first: str, second: str) -> bool:
    """False if the names give different dates or markets."""
    dates = date_in_name(first), date_in_name(second)
    return None in dates or (dates[0] == dates[1] and market_in_name(first) == market_in_name(second))
