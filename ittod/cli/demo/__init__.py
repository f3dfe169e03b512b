"""`ittod demo`."""

import math
import signal
from typing import Annotated

import typer

from ittod.cli.names import complete_feed
from ittod.cli.terminal import FAILURE, emit, fail, printable
from ittod.cli.watch import has_terminal


def demo(
    feed: Annotated[
        str, typer.Option(metavar="NAME", help="The feed to simulate.", autocompletion=complete_feed)
    ] = "itto-4.0",
    group: Annotated[
        str | None, typer.Option(metavar="LETTER", help="For bx-top-2.2, which part of it: Q (quotes) or T (trades).")
    ] = None,
    plant: Annotated[bool, typer.Option("--plant", help="Simulate three options venues and a stock feed.")] = False,
    seconds: Annotated[float, typer.Option(min=0, max=3600, metavar="N", help="How long the market runs.")] = 10,
) -> None:
    """Run a simulated exchange, the daemon and a live view, and check every book.

    Nothing leaves this machine.

    \b
    Examples:
      ittod demo
      ittod demo --plant
      ittod demo --feed itch-5.0 --seconds 30
    """
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # until the event loop takes over
    import asyncio

    from ittod.cli.demo.checker import DemoError
    from ittod.cli.demo.show import show
    from ittod.feeds import channel_feed

    if math.isnan(seconds):
        raise typer.BadParameter("that is not a number", param_hint="--seconds")
    if plant and (feed != "itto-4.0" or group):
        raise typer.BadParameter("--plant has its own feeds")
    try:
        chosen = None if plant else channel_feed(feed, group)
    except ValueError as error:
        raise typer.BadParameter(str(error)) from None
    try:
        # Not under uvloop: on Python 3.13.0 it cannot make tasks with the task factory that Textual installs.
        verdict = asyncio.run(show(chosen, seconds, has_terminal()))
    except (asyncio.CancelledError, KeyboardInterrupt):
        fail("interrupted before the verdict")
    except (DemoError, OSError) as error:
        fail(f"the demo cannot go on: {error}")
    emit(printable("".join(f"{line}\n" for line in verdict.lines)).encode())
    raise typer.Exit(0 if verdict.passed else FAILURE)
