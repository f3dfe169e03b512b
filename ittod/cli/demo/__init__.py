"""`ittod demo`."""

import signal
from typing import Annotated

import typer

from ittod.cli.terminal import FAILURE, emit, fail, printable
from ittod.cli.watch import has_terminal


def demo(
    feed: Annotated[str, typer.Option(metavar="NAME", help="Any live feed.")] = "itto-4.0",
    group: Annotated[str | None, typer.Option(metavar="G", help="Q or T, for bx-top-2.2.")] = None,
    seconds: Annotated[float, typer.Option(min=0, max=3600, help="How long the market runs.")] = 10,
) -> None:
    """Run the simulator, the daemon and a live view on loopback, and check every book."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # until the event loop takes over
    import asyncio

    from ittod.cli.demo.show import show
    from ittod.cli.demo.trial import TrialError
    from ittod.feeds import channel_feed

    if not seconds >= 0:
        raise typer.BadParameter("that is not a number", param_hint="--seconds")
    try:
        chosen = channel_feed(feed, group)
    except ValueError as error:
        raise typer.BadParameter(str(error)) from None
    try:
        # Not under uvloop: on Python 3.13.0 it cannot make tasks with the task factory that Textual installs.
        verdict = asyncio.run(show(chosen, seconds, has_terminal()))
    except (asyncio.CancelledError, KeyboardInterrupt):
        fail("interrupted before the verdict")
    except (TrialError, OSError) as error:
        fail(f"the demo cannot go on: {error}")
    emit(printable("".join(f"{line}\n" for line in verdict.lines)).encode())
    raise typer.Exit(0 if verdict.passed else FAILURE)
