"""Whether a GLIMPSE snapshot in a capture belongs to a channel, and in which layout it is."""

from ittod.book.books import Books
from ittod.feeds import FEEDS
from ittod.feeds.detect import Shapes, best_fits
from ittod.feeds.table import Feed
from ittod.files.capture.soup.connections import CapturedSnapshot
from ittod.transport.merger import Merger

TRIAL_MESSAGES = 1000  # live messages after the marker, on which a snapshot is tried

_NEARLY_ALL = 0.9


def layout_of(snapshot: CapturedSnapshot, named: Feed | None, live_shapes: Shapes) -> tuple[Feed, Feed] | None:
    """The snapshot's layout and the live feed, if they go together."""
    feeds = [named] if named else best_fits(live_shapes, [feed for feed in FEEDS.values() if feed.live])
    if not live_shapes:
        # A spin that fits a snapshot layout also fits the live feed that the layout is part of.
        fits = sorted(best_fits(snapshot.runs.shapes, FEEDS.values()), key=lambda feed: feed.live)
        feeds = feeds or fits[:1]
    for feed in feeds:
        layouts = [feed, FEEDS[feed.glimpse]] if feed.glimpse else [feed]
        if fits := best_fits(snapshot.runs.shapes, layouts, _NEARLY_ALL):
            return fits[0], feed
    return None


def passes_trial(snapshot: CapturedSnapshot, layout: Feed, feed: Feed, merger: Merger) -> bool:
    """Whether the live messages after its marker name only the instruments and the references that it has."""
    run = merger.backlog.run_from(snapshot.next_seq)
    if run is None:
        return snapshot.next_seq == merger.highest
    books = Books(layout)
    for part in snapshot.runs:
        books.load(part.body)
    books.use(feed)
    before = books.faults, books.counters()["no_directory"]
    while run and run.seq < snapshot.next_seq + TRIAL_MESSAGES:
        books.apply(run.body, run.seq)
        run = merger.backlog.run_from(run.seq + run.count)
    return (books.faults, books.counters()["no_directory"]) == before
