"""`ittod decode`."""

import os

from ittod.cli.inputs import ChannelName, FeedName, File, FirstSeq, Input
from ittod.cli.terminal import emit


def decode(file: File, feed: FeedName = None, channel: ChannelName = None, first_seq: FirstSeq = None) -> None:
    """Print every message with all its fields, as JSON Lines."""
    from ittod.book.decoder import Decoder
    from ittod.entries import Marker, Run, SpinData, SpinDrop, SpinEnd, SpinStart
    from ittod.feeds import FEEDS

    source = Input(file, feed, channel, first_seq, progress=not os.isatty(1))
    live = Decoder(source.feed)
    spin, next_seq, malformed, unknown = Decoder(source.feed), 1, 0, 0
    for entry in source.entries():
        match entry:
            case Run(seq, count, body):
                emit(live.decode(body, seq))
                next_seq = seq + count
            case Marker(_, body):
                emit(live.decode(body, next_seq))
            case SpinStart(layout):
                spin = Decoder(FEEDS[layout])
            case SpinData(body):
                emit(spin.decode(body, None))
            case SpinEnd(next_seq):
                malformed, unknown = malformed + live.malformed, unknown + live.unknown
                live = spin  # It has the second and the base that the live messages count from.
                live.use(source.feed)
            case SpinDrop():
                source.warn("a snapshot was begun and not used")
    if unknown := unknown + live.unknown:
        source.warn(f"{unknown} messages are of types that {source.feed.name} does not have")
    if malformed := malformed + live.malformed:
        source.fail(f'{malformed} messages are malformed; each is printed with "name":"malformed"')
    source.finish()
