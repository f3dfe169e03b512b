"""`ittod bridge nats`."""

import re
import signal
import sys
from contextlib import AsyncExitStack
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ittod.cli.command import Command
from ittod.cli.sockets import Channels, Depth, Sockets, Streams, explained
from ittod.cli.terminal import USAGE, fail

if TYPE_CHECKING:
    from ittod.bridge.process import Bridge

bridge = typer.Typer(no_args_is_help=True)


@bridge.callback()
def _brokers() -> None:
    """Pass a daemon's records on to a message broker.

    \b
    Examples:
      ittod bridge nats --server nats://127.0.0.1:4222
    """


def _login(text: str, metavar: str | None = "FILE", envvar: str | None = None) -> Any:
    return typer.Option(help=text, metavar=metavar, envvar=envvar, rich_help_panel="Credentials and TLS")


@bridge.command(cls=Command)
def nats(
    server: Annotated[
        str, typer.Option(envvar="NATS_URL", metavar="URL", help="The broker, or several with commas, tried in turn.")
    ],
    socket: Sockets = None,
    streams: Streams = None,
    depth: Depth = 10,
    channels: Channels = None,
    prefix: Annotated[str, typer.Option(metavar="WORD", help="What every NATS subject begins with.")] = "ittod",
    jetstream: Annotated[
        str | None, typer.Option(metavar="NAME", help="Store trades in this JetStream stream, made if need be.")
    ] = None,
    metrics: Annotated[
        str | None, typer.Option(metavar="[HOST:]PORT", help="Serve /metrics and /health here; by default on loopback.")
    ] = None,
    user: Annotated[str | None, _login("A user name.", metavar="NAME", envvar="NATS_USER")] = None,
    password_file: Annotated[Path | None, _login("A file with the user's password. Or set NATS_PASSWORD.")] = None,
    token_file: Annotated[Path | None, _login("A file with a token. Or set NATS_TOKEN.")] = None,
    creds: Annotated[Path | None, _login("A NATS credentials file.", envvar="NATS_CREDS")] = None,
    nkey: Annotated[Path | None, _login("A file with the seed of a NATS NKey.")] = None,
    tls_ca: Annotated[Path | None, _login("Trust these certificate authorities, in place of the system's.")] = None,
    tls_cert: Annotated[Path | None, _login("The bridge's own certificate.")] = None,
    tls_key: Annotated[Path | None, _login("That certificate's key, if it is in another file.")] = None,
    tls_first: Annotated[bool, _login("Begin with the TLS handshake, for a broker that wants it.", None)] = False,
) -> None:
    """Pass a daemon's records on to NATS.

    Without --stream it passes on books and trades.

    \b
    Examples:
      ittod bridge nats --server nats://127.0.0.1:4222
      ittod bridge nats --server nats://127.0.0.1:4222 --stream trades --jetstream TRADES
    """
    # Until the event loop takes over the signals, there is nothing to reload and nothing to tidy.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    if not find_spec("nats") or ((creds or nkey) and not find_spec("nkeys")):
        fail("the bridge needs the nats extra; in a checkout of ittod, run: pip install '.[nats]'", USAGE)
    import uvloop

    from ittod.bridge.process import Bridge
    from ittod.bridge.settings import Settings, SettingsError, login_options, parse_server, tls_options
    from ittod.service.logs import logging_to_stderr

    def read_settings() -> Settings:
        servers = [parse_server(text) for text in server.split(",")]
        options = login_options(user, password_file, token_file, creds, nkey)
        if options and any(each.login for each in servers):
            raise SettingsError("there are credentials both in --server and beside it; give them once")
        options |= tls_options(tls_ca, tls_cert, tls_key, tls_first)
        wanted = streams or ["book", "trades"]
        return Settings(servers, options, socket or [], wanted, channels or [], depth, prefix, jetstream)

    try:
        settings = read_settings()
    except SettingsError as error:
        fail(str(error), USAGE)
    address = _address(metrics) if metrics else None
    with explained(), logging_to_stderr():
        uvloop.run(_serve(Bridge(settings, read_settings), address))


def _address(text: str) -> tuple[str, int]:
    found = re.fullmatch(r"(?:(?:\[([0-9a-fA-F:.]+)\]|([\w.-]*)):)?(\d{1,5})", text.strip(), re.ASCII)
    if not found or not 0 < int(found[3]) < 65536:
        fail("--metrics is a port, like 9465, or a host and a port, like 0.0.0.0:9465", USAGE)
    ipv6_host, host, port = found.groups()
    return ipv6_host or host or "127.0.0.1", int(port)


async def _serve(relaying: "Bridge", metrics: tuple[str, int] | None) -> None:
    """Runs the bridge as a service: with its metrics, and telling systemd that it is ready and alive."""
    import asyncio

    from ittod.bridge.metrics import BridgeMetrics
    from ittod.service.endpoint import serving_pages
    from ittod.service.notify import Notifier

    notifier = Notifier()
    measures = BridgeMetrics(relaying)

    async def keep_telling_systemd() -> None:
        while True:
            status = "; ".join(measures.problems()) or "relaying"
            notifier.send("WATCHDOG=1", f"STATUS={status.splitlines()[0]}")
            await asyncio.sleep(min(1.0, (notifier.watchdog_seconds or 3.0) / 3))

    async with AsyncExitStack() as stack:
        if metrics:
            pages = {"/metrics": measures.metrics_page, "/health": measures.health_page}
            try:
                await stack.enter_async_context(serving_pages(metrics, pages))
            except (OSError, UnicodeError) as error:
                fail(f"cannot serve metrics at {metrics[0]}:{metrics[1]}: {getattr(error, 'strerror', error)}")
        telling = asyncio.create_task(keep_telling_systemd())
        stack.callback(telling.cancel)
        await relaying.run(on_ready=lambda: notifier.send("READY=1"))
