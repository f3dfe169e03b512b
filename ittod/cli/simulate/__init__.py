"""`ittod simulate`: an exchange to test against."""

import math
import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from ipaddress import IPv4Address
from itertools import count
from pathlib import Path
from string import ascii_uppercase
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ittod.cli.files.inputs import parse_date, reading
from ittod.cli.names import complete_feed
from ittod.cli.terminal import FAILURE, fail

if TYPE_CHECKING:
    from ittod.files.recording import Recording
    from ittod.sim import Day

_FILE_MESSAGES = 100_000  # in a day that is written to a file


def _option(heading: str, metavar: str | None, text: str, *names: str, **more: Any) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, rich_help_panel=heading, **more)


_day = partial(_option, "The day")
_fault = partial(_option, "Faults")
_service = partial(_option, "Services")
_switch = partial(_option, "Services", None)
_output = partial(_option, "What it writes")


def _chance(text: str) -> Any:
    return _fault("P", f"The chance, from 0 to 1, that {text}.", min=0.0, max=1.0)


def simulate(
    file: Annotated[
        str | None, typer.Argument(metavar="FILE", help="Serve this recording instead of a made-up market.")
    ] = None,
    feed: Annotated[
        str | None, _day("NAME", "The feed.", show_default="itto-4.0, or what FILE holds", autocompletion=complete_feed)
    ] = None,
    plant: Annotated[
        bool, _day(None, "One market on ITTO, both groups of BX Top, Depth 2.1 and ITCH, as five channels.", "--plant")
    ] = False,
    group: Annotated[str | None, _day("LETTER", "For bx-top-2.2, which part of it: Q (quotes) or T (trades).")] = None,
    market: Annotated[
        str | None, _day("LETTER", "For itch-5.0, whose feed it is: Q (Nasdaq), B (BX) or X (PSX).")
    ] = None,
    channel: Annotated[str | None, _day("NAME", "Which channel, if FILE is a capture of several.")] = None,
    seed: Annotated[int, _day("N", "The same seed gives the same market and the same faults.")] = 1,
    instruments: Annotated[int, _day("N", "How many options or stocks are listed at the start.", min=2)] = 400,
    letters: Annotated[
        str, _day("LETTERS", "List only names that begin with these, like ABC.", show_default="all")
    ] = ascii_uppercase,
    rate: Annotated[float, _day("N", "Messages a second; 0 is as fast as possible.", min=0.0)] = 1000,
    messages: Annotated[
        int | None, _day("N", "Messages a day.", min=1, show_default=f"endless, or {_FILE_MESSAGES:,} with --out")
    ] = None,
    start: Annotated[int, _day("N", "Begin in mid-day, with this many messages already sent.", min=0)] = 0,
    days: Annotated[int, _day("N", "Days in a row; 0 is without end.", min=0)] = 1,
    pause: Annotated[float, _day("SECONDS", "The time between days.", min=0.0)] = 3,
    loss: Annotated[float, _chance("a Mold line loses a packet")] = 0,
    duplication: Annotated[float, _chance("a line repeats a packet")] = 0,
    reordering: Annotated[float, _chance("a line delays a packet")] = 0,
    shared_loss: Annotated[float, _chance("every line loses the same messages")] = 0,
    answer_loss: Annotated[float, _chance("the request server's answer is lost")] = 0,
    disconnect_every: Annotated[float | None, _fault("SECONDS", "Cut the Soup connections this often.", min=0)] = None,
    server_lag: Annotated[float, _fault("SECONDS", "How far every server is behind the lines.", min=0)] = 0,
    line_lag: Annotated[float, _fault("SECONDS", "How far the last line is behind the feed.", min=0)] = 0,
    second_login: Annotated[
        str, _fault("RULE", "What a service does with an account's second login: allow, refuse, or evict the first.")
    ] = "allow",
    port_busy: Annotated[
        float, _fault("SECONDS", "A port takes one login, and stays busy this long after its logout.", min=0)
    ] = 0,
    login_delay: Annotated[float, _fault("SECONDS", "The time that each login takes.", min=0)] = 0,
    mold: Annotated[bool, _switch("Send the Mold lines.")] = True,
    requests: Annotated[bool, _switch("Offer the request server.")] = True,
    glimpse: Annotated[bool, _switch("Offer GLIMPSE.")] = True,
    soup: Annotated[bool, _switch("Offer Soup.")] = True,
    backups: Annotated[bool, _switch("Give Soup and GLIMPSE a second server each.")] = False,
    compressed: Annotated[bool, _switch("Compress what Soup sends.")] = False,
    glimpse_feed: Annotated[
        str | None, _service("NAME", "The format of the snapshot's messages: glimpse-3.0, or the feed's own name.")
    ] = None,
    snapshot: Annotated[str | None, _service("PATH", "A saved snapshot of FILE's day, for GLIMPSE to serve.")] = None,
    snapshot_end: Annotated[
        str | None, _service("LETTER", "For the stock feeds, the type of a snapshot's last message: G or M.")
    ] = None,
    replay_only: Annotated[bool, _switch("Soup sends the day so far, and does not go on with live messages.")] = False,
    close_after_marker: Annotated[bool, _switch("Hang up after the last message of a snapshot or a replay.")] = False,
    unsequenced: Annotated[bool, _switch("Soup and GLIMPSE also send packets that take no message number.")] = False,
    padding: Annotated[
        str | None,
        _service("KIND", "How Soup fills out the session's name: zeros, spaces-before or spaces-after."),
    ] = None,
    line: Annotated[list[str] | None, _service("IP:PORT", "Where to send a line. Give it up to three times.")] = None,
    interface: Annotated[str | None, _service("IP", "The address of the interface for multicast lines.")] = None,
    config: Annotated[Path, _output("PATH", "Write the daemon's configuration here.")] = Path("ittod-sim.toml"),
    socket: Annotated[
        Path | None, _output("PATH", "The daemon's socket in that configuration.", show_default="beside --config")
    ] = None,
    books: Annotated[Path | None, _output("PATH", "Write the true books here, after each day and at exit.")] = None,
    out: Annotated[
        Path | None,
        _output(
            "PATH",
            "Serve nothing, and write a plain file, a *.pcap capture or, for --plant, a directory.",
            "--out",
            "-o",
        ),
    ] = None,
    date: Annotated[str | None, _output("YYYY-MM-DD", "The date of that capture.", show_default="2026-12-21")] = None,
) -> None:
    """Run a simulated exchange to test against, or write its day to a file.

    It serves on this machine only, unless --line says otherwise, and writes a configuration for `ittod run`.

    \b
    Examples:
      ittod simulate --loss 0.01
      ittod simulate --plant
      ittod simulate --feed itch-5.0 --out day.bin
      ittod simulate --loss 0.01 --out day.pcap
    """
    import uvloop

    from ittod.cli.simulate.live import serve_days
    from ittod.feeds import channel_feed, find_feed
    from ittod.sim import (
        Faults,
        Lags,
        LoginRules,
        Padding,
        SecondLogin,
        Simulator,
        SoupSettings,
        glimpse_layouts,
        market_day,
    )
    from ittod.sim.plant import Plant, PlantDay, plant_day

    inputs = ExitStack()
    if out and not file:
        messages = messages or _FILE_MESSAGES

    def make_day(number: int) -> "Day | PlantDay":
        if plant:
            return plant_day(seed=seed, instruments=instruments, messages=messages, number=number, letters=letters)
        if file is None:
            chosen = channel_feed(feed or "itto-4.0", group, market)
            return market_day(
                chosen, seed=seed, instruments=instruments, messages=messages, number=number, letters=letters
            )
        # The file is opened anew for each day. A fault in it sets the exit status only when it is last closed.
        with suppress(typer.Exit):
            inputs.close()
        source = inputs.enter_context(reading(file, feed=feed, channel=channel, progress=False))
        return _file_day(source, group, market, snapshot, number)

    of_one_feed = file, feed, group, market, glimpse_feed, snapshot_end, replay_only, line, interface, not mold
    _refuse_if(plant and any(of_one_feed), "--plant has its own feeds, snapshots and Mold lines, and takes no FILE")
    _refuse_if(snapshot and not file, "--snapshot goes with the FILE that it is a snapshot of")
    _refuse_if(channel and not file, "--channel chooses among the channels of a capture; name one as FILE")
    _refuse_if("-" in (file, snapshot) and days != 1, "standard input can be read only once; leave --days out")
    numbers = rate, pause, loss, duplication, reordering, shared_loss, answer_loss, disconnect_every or 0
    waits = server_lag, line_lag, port_busy, login_delay
    _refuse_if(not all(map(math.isfinite, numbers + waits)), "rates, chances and times must be finite numbers")
    _refuse_if(file and messages, "--messages is for the seeded market; a file's day is as long as the file")
    _refuse_if(days != 1 and not (file or messages), "--days needs --messages, or the first day never ends")
    _refuse_if(not (mold or soup), "--no-mold with --no-soup leaves no live source")
    _refuse_if(not mold and (line or interface), "--line and --interface make no sense with --no-mold")
    _refuse_if(padding and padding not in tuple(Padding), f"--padding is one of {', '.join(Padding)}")
    _refuse_if(second_login not in tuple(SecondLogin), f"--second-login is one of {', '.join(SecondLogin)}")
    _refuse_if(line_lag and not mold, "--line-lag makes no sense with --no-mold")
    has_habits = any(waits) or backups or second_login != SecondLogin.ALLOW
    _refuse_if(out and has_habits, "--out serves nothing, so it takes no lags, backups or rules for logins")
    _refuse_if(date and not out, "--date is the date of the capture that --out writes")
    _refuse_if(out and days == 0, "a file cannot hold days without end; give --days")
    _refuse_if(
        out and (snapshot or not mold), "--out writes the day's messages or its Mold lines, and no Soup or GLIMPSE"
    )
    for path in filter(None, (None if out else config, books)):
        _refuse_if(not path.parent.is_dir() or (path.exists() and not path.is_file()), f"cannot write a file at {path}")
    offered = {"mold": mold, "requests": requests, "glimpse": glimpse, "soup": soup}

    faults = Faults(loss, duplication, reordering, shared_loss, answer_loss, disconnect_every)
    lines = [_address(text) for text in line or ()]
    if out:
        from ittod.cli.simulate.file import write_days

        _refuse_if(
            file and out.exists() and Path(file).exists() and out.samefile(file), f"{out} is the file being read"
        )
        with inputs, _as_usage_errors():
            every_day = map(make_day, range(days))
            first_date = parse_date(date)
            write_days(
                out,
                every_day,
                is_plant=plant,
                start=start,
                date=first_date,
                lines=lines,
                faults=faults,
                seed=seed,
                books=books,
            )
        return

    # Until the event loop takes over the signals, both interrupt the making of the day.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with inputs, suppress(KeyboardInterrupt):
        with _as_usage_errors():
            settings = SoupSettings(
                compressed=compressed,
                close_after_marker=close_after_marker,
                snapshot_end=snapshot_end and snapshot_end.upper(),
                replay_only=replay_only,
                unsequenced=unsequenced,
                padding=Padding(padding) if padding else None,
                logins=LoginRules(SecondLogin(second_login), port_busy, login_delay),
            )
            options: dict[str, Any] = {
                "start": start,
                "faults": faults,
                "seed": seed,
                "lines": lines,
                "interface": str(IPv4Address(interface)) if interface else None,
                "services": [name for name, wanted in offered.items() if wanted],
                "password_file": config.with_name(f"{config.stem}.password"),
                "backups": backups,
                "lags": Lags(server_lag, line_lag),
            }
            day = make_day(0)
            exchange: Plant | Simulator
            if isinstance(day, PlantDay):
                exchange = Plant(day, soup=settings, **options)
            else:
                _refuse_if(day.feed.replay_only and not mold, f"Soup only replays on {day.feed.name}, so it needs Mold")
                has_glimpse = glimpse and glimpse_layouts(day.feed)
                _refuse_if(snapshot and not has_glimpse, "no GLIMPSE is there to serve --snapshot")
                layout = find_feed(glimpse_feed, day.feed.group) if glimpse_feed else None
                settings = replace(settings, layout=day.feed if layout and layout.name == day.feed.name else layout)
                exchange = Simulator(day, soup=settings, **options)
        del day  # Otherwise the first day's market would stay in memory on the following days.
        following = map(make_day, range(1, days) if days else count(1))
        socket = socket or config.with_name(f"{config.stem}.sock")
        try:
            serving = serve_days(
                exchange, config=config, socket=socket, rate=rate, following=following, pause=pause, books=books
            )
            uvloop.run(serving)
        except OSError as error:
            fail(f"cannot simulate: {error}")


def _file_day(source: "Recording", group: str | None, market: str | None, snapshot: str | None, number: int) -> "Day":
    from ittod.entries import Marker, Run
    from ittod.feeds import channel_feed
    from ittod.files.join import plain_day
    from ittod.sim import file_day
    from ittod.transport.runs import messages

    if source.failed:
        raise typer.Exit(FAILURE)
    snapshot_messages = None
    if snapshot:
        with reading(snapshot, likely=source.feed, progress=False) as recorded:
            bodies = [entry.body for entry in recorded.entries() if isinstance(entry, Run | Marker)]
        snapshot_messages = list(messages(b"".join(bodies)))
    runs = source.guarded(plain_day(source.entries(), source))
    day = (message for run in runs for message in messages(run.body))
    feed = channel_feed(source.feed.name, group or source.feed.group, market or source.feed.market)
    return file_day(feed, day, snapshot_messages, number=number)


def _refuse_if(wrong: object, why: str) -> None:
    if wrong:
        raise typer.BadParameter(why)


@contextmanager
def _as_usage_errors() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise typer.BadParameter(str(error)) from error


def _address(text: str) -> tuple[str, int]:
    host, _, port = text.rpartition(":")
    with suppress(ValueError):
        if 0 < int(port) < 65536:
            return str(IPv4Address(host)), int(port)
    raise typer.BadParameter(f"{text!r} is not an IPv4 address and port, such as 127.0.0.1:18000", param_hint="--line")
