"""`ittod replay`."""

import math
import shlex
from pathlib import Path
from typing import Annotated

import typer

from ittod.cli.files.inputs import (
    ChannelName,
    Date,
    Day,
    FeedName,
    Files,
    FirstSeq,
    Market,
    Snapshot,
    Venue,
    reading_channels,
    selection_of,
)
from ittod.cli.terminal import USAGE, fail, warn


def replay(
    file: Files,
    speed: Annotated[
        float,
        typer.Option(min=0, max=1e9, metavar="N", help="N times the recorded pace; 0 is as fast as subscribers read."),
    ] = 1,
    socket: Annotated[Path, typer.Option(envvar="ITTOD_SOCKET", metavar="PATH", help="The socket to serve on.")] = Path(
        "ittod.sock"
    ),
    wait: Annotated[int, typer.Option(min=0, metavar="N", help="Start once there are this many subscriptions.")] = 0,
    stay: Annotated[
        bool, typer.Option("--stay/--exit", help="Exit at the end, instead of serving the last books.")
    ] = True,
    snapshot: Snapshot = None,
    feed: FeedName = None,
    market: Market = None,
    date: Date = None,
    day: Day = None,
    venue: Venue = None,
    channel: ChannelName = None,
    first_seq: FirstSeq = None,
) -> None:
    """Serve a recording on a socket, as the daemon would have served it live.

    \b
    Examples:
      ittod replay day.bin --speed 10
      ittod replay day.bin --speed 0 --wait 1 --exit
    """
    import uvloop

    from ittod.channel.limits import Limits
    from ittod.files.interleaving import interleaved
    from ittod.ledger.reporter import Reporter
    from ittod.publish.listener import ListenError, listening
    from ittod.service.replay import FileReplay

    def on_end() -> None:
        for recording, ledger in zip(recordings, ledgers, strict=True):
            recording.report_staleness(ledger)
        place = f"message {ledgers[0].next_seq - 1}"
        if channels.are_several:
            place = f"the last message of {len(ledgers)} channels"
        afterwards = "; serving its books until interrupted" if stay else ""
        warn(f"after {place}{afterwards}", "ended")

    if math.isnan(speed):
        fail("--speed must be a number", USAGE)
    selection = selection_of(
        file,
        feed=feed,
        market=market,
        date=date,
        day=day,
        venue=venue,
        channel=channel,
        snapshot=snapshot,
        first_seq=first_seq,
    )
    with reading_channels(selection) as channels:
        recordings = channels.recordings
        ledgers = [recording.ledger(Limits.remembered_trades) for recording in recordings]
        reporters = [Reporter(each.channel, ledger) for each, ledger in zip(recordings, ledgers, strict=True)]
        for reporter, recording in zip(reporters, recordings, strict=True):
            reporter.venue = recording.venue
        player = FileReplay(reporters, speed, warn, on_end)
        served = ", ".join(each.channel for each in recordings) if channels.are_several else recordings[0].feed.name
        try:
            with listening(socket) as sock:
                advice = f"try: ittod subscribe --socket {shlex.quote(str(socket))}"
                warn(f"{served} on {socket}; {advice}", "serving")
                uvloop.run(player.run(interleaved(recordings), sock, wait, stay))
        except ListenError as error:
            fail(str(error))
