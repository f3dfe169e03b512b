"""Tells feeds apart by the types and lengths of their messages."""

from collections.abc import Iterable, Mapping

from ittod.feeds import CHANNEL_FEEDS
from ittod.feeds.table import Feed

Shapes = Mapping[tuple[str, int], int]  # how many messages of each type and length

_NEARLY_ALL = 0.9


def fitting(feed: Feed, shapes: Shapes) -> int:
    """How many of the messages have exactly the length that `feed` gives their type."""
    return sum(
        count
        for (letter, length), count in shapes.items()
        if letter in feed.by_type and feed.by_type[letter].fits(length)
    )


def best_fits(shapes: Shapes, candidates: Iterable[Feed] = CHANNEL_FEEDS, share: float = 0.5) -> list[Feed]:
    """The feeds that tie for fitting the most messages, if that is more than `share` of them."""
    scores = {feed: fitting(feed, shapes) for feed in candidates}
    best = max(scores.values())
    return [feed for feed, score in scores.items() if score == best > share * sum(shapes.values())]


def misfit(feed: Feed, shapes: Shapes) -> str | None:
    """Says why `feed` is the wrong one for these messages, or None if it may be right."""
    rivals = best_fits(shapes, share=_NEARLY_ALL)
    if rivals and fitting(rivals[0], shapes) > fitting(feed, shapes):
        return f"wrong feed: the messages are not {feed.label}; they fit {' or '.join(r.label for r in rivals)}"
    # With no better candidate, longer messages are taken for a newer revision of the same feed.
    readable = sum(
        count
        for (letter, length), count in shapes.items()
        if letter in feed.by_type and length >= feed.by_type[letter].length
    )
    if readable * 2 < sum(shapes.values()):
        return f"wrong feed: most messages are not {feed.label}, and no known feed fits them"
    return None
