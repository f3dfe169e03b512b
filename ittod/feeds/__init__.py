"""What bytes mean: one declarative table per feed."""

import difflib

from ittod.feeds.bx_top_2_2 import BX_TOP_2_2
from ittod.feeds.itch_4 import ITCH_4_0, ITCH_4_1
from ittod.feeds.itch_5_0 import ITCH_5_0
from ittod.feeds.itto_2_1 import ITTO_2_1
from ittod.feeds.itto_3_2 import GLIMPSE_3_0, ITTO_3_2
from ittod.feeds.itto_4_0 import ITTO_4_0
from ittod.feeds.options_2_1 import OPTIONS_DEPTH_2_1, OPTIONS_TOP_2_1, OPTIONS_TRADE_2_1
from ittod.feeds.table import MARKETS, Feed

FEEDS: dict[str, Feed] = {
    feed.name: feed
    for feed in (
        ITTO_4_0,
        ITTO_3_2,
        ITTO_2_1,
        GLIMPSE_3_0,
        BX_TOP_2_2,
        ITCH_4_0,
        ITCH_4_1,
        ITCH_5_0,
        OPTIONS_DEPTH_2_1,
        OPTIONS_TOP_2_1,
        OPTIONS_TRADE_2_1,
    )
}
_GROUPS = {(feed.name, group): feed.in_group(group) for feed in FEEDS.values() for group in feed.groups}
_MARKETS = {(feed.name, market): feed.on_market(market) for feed in FEEDS.values() if feed.market for market in MARKETS}

# What one live channel can carry.
CHANNEL_FEEDS = (*(feed for feed in FEEDS.values() if feed.live and not feed.groups), *_GROUPS.values())


def find_feed(name: str, group: str | None = None, market: str | None = None) -> Feed:
    """The feed that a person means by `name`. Raises ValueError, with the choices, if there is none."""
    wanted = name.strip().lower()
    feed = FEEDS.get("itto-4.0" if wanted == "itto-4.0.1" else wanted)
    if feed is None:
        close = difflib.get_close_matches(wanted, FEEDS, n=1)
        hint = f"did you mean {close[0]}? " if close else ""
        raise ValueError(f"unknown feed {name!r}; {hint}The feeds are {', '.join(FEEDS)}")
    if group is not None:
        feed = _in_group(feed, group)
    if market is not None:
        feed = _on_market(feed, market)
    return feed


def channel_feed(name: str, group: str | None = None, market: str | None = None) -> Feed:
    """Like `find_feed`, for a live channel: a feed with groups gets its first unless told."""
    feed = find_feed(name, group, market)
    if not feed.live:
        served = " or ".join(other.name for other in FEEDS.values() if other.glimpse == feed.name)
        raise ValueError(f"{feed.name} is a snapshot layout, not a live feed; use {served}")
    if feed.groups and not feed.group:
        first_group = next(iter(feed.groups))
        return _in_group(feed, first_group)
    return feed


def _in_group(feed: Feed, group: str) -> Feed:
    letter = group.strip().upper()
    if not feed.groups:
        raise ValueError(f"{feed.name} has no groups; leave the group out")
    if letter not in feed.groups:
        raise ValueError(f"{feed.name} has no group {group!r}; use {' or '.join(feed.groups)}")
    return _GROUPS[feed.name, letter]


def _on_market(feed: Feed, market: str) -> Feed:
    letter = market.strip().upper()
    if not feed.market:
        raise ValueError(f"{feed.name} has no operational halts, so it takes no market; leave the market out")
    if letter not in MARKETS:
        choices = " or ".join(f"{code} ({name})" for code, name in MARKETS.items())
        raise ValueError(f"{feed.name} has no market {market!r}; use {choices}")
    return _MARKETS[feed.name, letter]
