"""`ittod bridge nats`."""

import signal
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Any

import typer

from ittod.cli.sockets import Channels, Depth, Sockets, Streams, explained
from ittod.cli.terminal import USAGE, fail

bridge = typer.Typer(no_args_is_help=True, help="Republish the feed to a broker.")


def _login(text: str, **more: Any) -> Any:
    return typer.Option(help=text, rich_help_panel="Credentials and TLS", **more)


@bridge.command()
def nats(
    server: Annotated[
        str, typer.Option(envvar="NATS_URL", metavar="URL", help="The broker; or several with commas, tried in turn.")
    ],
    socket: Sockets = None,
    streams: Streams = None,
    depth: Depth = 10,
    channels: Channels = None,
    prefix: Annotated[str, typer.Option(help="What every subject begins with.")] = "ittod",
    jetstream: Annotated[
        str | None, typer.Option(metavar="STREAM", help="Store trades in this stream, which is made if need be.")
    ] = None,
    user: Annotated[str | None, _login("A user name.", envvar="NATS_USER")] = None,
    password_file: Annotated[Path | None, _login("Holds the user's password; or set NATS_PASSWORD.")] = None,
    token_file: Annotated[Path | None, _login("Holds a token; or set NATS_TOKEN.")] = None,
    creds: Annotated[Path | None, _login("A credentials file, with a JWT and a seed.", envvar="NATS_CREDS")] = None,
    nkey: Annotated[Path | None, _login("Holds an NKey seed.")] = None,
    tls_ca: Annotated[Path | None, _login("Trust these authorities, in place of the system's.")] = None,
    tls_cert: Annotated[Path | None, _login("The bridge's own certificate.")] = None,
    tls_key: Annotated[Path | None, _login("Its key, if that is in another file.")] = None,
    tls_first: Annotated[bool, _login("Begin with the TLS handshake.")] = False,
) -> None:
    """Republish to NATS. The default streams are book and trades."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))  # until the event loop takes over
    if not find_spec("nats") or ((creds or nkey) and not find_spec("nkeys")):
        fail("the bridge needs the nats extra; in a checkout of ittod, run: pip install '.[nats]'", USAGE)
    import uvloop

    from ittod.bridge.process import Bridge
    from ittod.bridge.settings import Settings, SettingsError, login_options, parse_server, tls_options
    from ittod.service.logs import logging_to_stderr

    try:
        servers = [parse_server(text) for text in server.split(",")]
        options = login_options(user, password_file, token_file, creds, nkey)
        if options and any(each.login for each in servers):
            raise SettingsError("there are credentials both in --server and beside it; give them once")
        options |= tls_options(tls_ca, tls_cert, tls_key, tls_first)
        wanted = streams or ["book", "trades"]
        settings = Settings(servers, options, socket or [], wanted, channels or [], depth, prefix, jetstream)
    except SettingsError as error:
        fail(str(error), USAGE)
    with explained(), logging_to_stderr():
        uvloop.run(Bridge(settings).run())
