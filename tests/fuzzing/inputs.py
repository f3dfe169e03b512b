"""How a fuzzer's one string of bytes stands for a feed and a list of messages or packets."""

from functools import cache

from ittod.feeds import CHANNEL_FEEDS, FEEDS
from ittod.sim import market_day

# With lengths between the parts, one inserted byte would turn all the rest into noise.
SEPARATOR = b"\xfe\xed"
EVERY_FEED = (*CHANNEL_FEEDS, *(feed for feed in FEEDS.values() if feed not in CHANNEL_FEEDS))


@cache
def day_of(feed):
    return list(market_day(feed, instruments=4, messages=600).messages)


def joined(feed, parts):
    return bytes([EVERY_FEED.index(feed)]) + SEPARATOR.join(parts)


def split(data):
    """The feed and the parts that `joined` was given."""
    return EVERY_FEED[int.from_bytes(data[:1]) % len(EVERY_FEED)], data[1:].split(SEPARATOR)


def body(parts, order="big"):
    return b"".join(len(part).to_bytes(2, order) + part for part in parts)


def batches(parts, size):
    return [parts[start : start + size] for start in range(0, len(parts), size)]
