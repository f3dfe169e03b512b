"""`ittod audit`."""

import json
import time
from socket import AF_UNIX
from socket import socket as Socket
from typing import Annotated, Any

import typer

from ittod.cli.sockets import Channels, Sockets, explained
from ittod.cli.terminal import FAILURE, USAGE, emit, fail, printable, warn

_ASK_EVERY = 0.1  # seconds
_ANSWER_SECONDS = 10

Result = dict[str, Any]


def audit(
    channels: Channels = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the results as JSON.")] = False,
    timeout: Annotated[float, typer.Option(min=0, metavar="SECONDS", help="How long to wait for the results.")] = 600,
    socket: Sockets = None,
) -> None:
    """Have the running daemon compare its books with a new GLIMPSE snapshot.

    The channel needs a `channel.audit` section in its configuration. The exit status is 1 if any book differed, or if
    the comparison could not be made.

    \b
    Examples:
      ittod audit
      ittod audit --channel sim --json
    """
    from ittod import client
    from ittod.client.errors import explain

    with explained():
        status = client.status(socket)
    known = {each["channel"].lower() for each in status.channels}
    wanted = {name.lower() for name in channels or ()}
    if unknown := sorted(wanted - known):
        fail(f"there is no channel {unknown[0]!r}; the channels are {', '.join(sorted(known))}", USAGE)
    chosen = [each for each in status.channels if not wanted or each["channel"].lower() in wanted]
    deadline = time.monotonic() + timeout
    # One at a time, since each audit holds a second copy of its channel's books.
    results = [_audit(each["socket"], each["channel"], deadline) for each in chosen]
    passed = all(result["result"] == "passed" for result in results) and not status.unreachable
    if as_json:
        emit(json.dumps({"ok": passed, "channels": results}).encode() + b"\n")
    else:
        emit(printable("".join(map(_describe, results))).encode())
    for path, reason in status.unreachable.items():
        warn(explain(path, reason), "error")
    if not passed:
        raise typer.Exit(FAILURE)


def _audit(path: str, channel: str, deadline: float) -> Result:
    which = {"channel": channel, "socket": path}
    try:
        with Socket(AF_UNIX) as connection:
            connection.settimeout(_ANSWER_SECONDS)
            connection.connect(path)
            return which | _await_result(connection, channel, deadline)
    except (OSError, EOFError) as error:
        return which | _unfinished(f"the daemon stopped answering: {error}")


def _await_result(connection: Socket, channel: str, deadline: float) -> Result:
    lines = connection.makefile("rb")

    def ask(**request: str) -> Result:
        connection.sendall(json.dumps(request).encode() + b"\n")
        for line in lines:
            if (record := json.loads(line))["type"] in (request["op"], "error"):
                return dict(record)
        raise EOFError("it closed the connection")

    answer = ask(op="audit", channel=channel)
    if answer["type"] == "error":
        return _unfinished("this daemon is too old to audit" if answer["code"] == "unknown_op" else answer["message"])
    while time.monotonic() < deadline:
        last = next(each for each in ask(op="status")["channels"] if each["channel"] == channel)["audit"]["last"]
        if last and last["number"] >= answer["number"]:
            return dict(last)
        time.sleep(_ASK_EVERY)
    return _unfinished("it had not ended by the timeout; `ittod status` will show its result")


def _unfinished(reason: str) -> Result:
    """It has the same keys as a result that the daemon gives."""
    unknown = dict.fromkeys(("number", "server", "seq", "seconds"))
    counts = dict.fromkeys(("books", "sides", "differing"), 0)
    return {"result": "unfinished", "reason": reason, **unknown, **counts, "differences": []}


def _describe(result: Result) -> str:
    verdict = {"passed": "passed", "failed": "FAILED", "unfinished": "could not be audited"}[result["result"]]
    lines = [f"{result['channel']} {verdict}: {result['reason']}"]
    for each in result["differences"]:
        ours = each["ours"] or "nothing"
        theirs = each["snapshot"] or "nothing"
        lines.append(f"  {each['symbol']}, {each['what']}: we had {ours}, and the snapshot has {theirs}")
    return "\n".join(lines) + "\n"
