"""`ittod replay`."""

import math
import shlex
from pathlib import Path
from typing import Annotated

import typer

from ittod.cli.files.inputs import ChannelName, Date, FeedName, Files, FirstSeq, Market, Snapshot, reading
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
    from ittod.publish.listener import ListenError, listening
    from ittod.service.replay import FileReplay

    def on_end() -> None:
        source.report_staleness(ledger)
        afterwards = "; serving its books until interrupted" if stay else ""
        warn(f"after message {ledger.next_seq - 1}{afterwards}", "ended")

    if math.isnan(speed):
        fail("--speed must be a number", USAGE)
    with reading(
        file, feed=feed, market=market, date=date, channel=channel, snapshot=snapshot, first_seq=first_seq
    ) as source:
        ledger = source.ledger(Limits.remembered_trades)
        player = FileReplay(source.channel, source.venue, ledger, speed, warn, on_end)
        try:
            with listening(socket) as sock:
                advice = f"try: ittod subscribe --socket {shlex.quote(str(socket))}"
                warn(f"{source.feed.name} on {socket}; {advice}", "serving")
                uvloop.run(player.run(source.entries(), sock, wait, stay))
        except ListenError as error:
            fail(str(error))
