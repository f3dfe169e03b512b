"""Tells feeds apart by the types and lengths of their messages."""

from collections import Counter
from collections.abc import Iterable, Mapping

from ittod.feeds import CHANNEL_FEEDS
from ittod.feeds.table import Feed

Shapes = Mapping[tuple[str, int], int]  # how many messages of each type and length

_NEARLY_ALL = 0.9
# Exchanges add types and revise notices, so a few messages that do not fit say nothing against a feed. It takes this
# many types of them, or this many messages.
_MISFIT_TYPES = 3
_MISFITS_IF_ANOTHER_FEED_FITS = 10
_MISFITS_IF_NO_FEED_FITS = 1000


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
    if best <= share * sum(shapes.values()):
        return []
    return [feed for feed, score in scores.items() if score == best]


def misfit(feed: Feed, shapes: Shapes) -> str | None:
    """Says why `feed` is the wrong one for these messages, or None if it may be right."""
    others = best_fits(shapes, share=_NEARLY_ALL)
    if others and fitting(others[0], shapes) > fitting(feed, shapes):
        if not _is_evidence(feed, shapes, _MISFITS_IF_ANOTHER_FEED_FITS):
            return None
        labels = " or ".join(other.label for other in others)
        return f"wrong feed: the messages are not {feed.label}; they fit {labels}"
    # With no better candidate, longer messages are taken for a newer revision of the same feed.
    readable = sum(
        count
        for (letter, length), count in shapes.items()
        if letter in feed.by_type and length >= feed.by_type[letter].shortest
    )
    if readable * 2 < sum(shapes.values()) and _is_evidence(feed, shapes, _MISFITS_IF_NO_FEED_FITS):
        return f"wrong feed: most messages are not {feed.label}, and no known feed fits them"
    return None


def _is_evidence(feed: Feed, shapes: Shapes, enough: int) -> bool:
    """Whether the messages that do not fit could have changed a book, or are too many to pass over."""
    misfits: Counter[str] = Counter()
    for (letter, length), count in shapes.items():
        message = feed.by_type.get(letter)
        if message and message.fits(length):
            continue
        if message and feed.can_change_books(message):
            return True
        misfits[letter] += count
    return len(misfits) >= _MISFIT_TYPES or misfits.total() >= enough
