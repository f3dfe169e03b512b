"""`ittod probe`."""

import json
from typing import TYPE_CHECKING, Annotated

import typer

from ittod.cli.daemon.run import ConfigFile, load_or_exit
from ittod.cli.layout import columns
from ittod.cli.terminal import FAILURE, emit

if TYPE_CHECKING:
    from ittod.service.probe.results import Result


def probe(
    config: ConfigFile,
    as_json: Annotated[bool, typer.Option("--json", help="Print the results as JSON.")] = False,
    seconds: Annotated[
        float, typer.Option(min=0.1, max=600, metavar="N", help="How long to listen for Mold packets.")
    ] = 3,
) -> None:
    """Try every address in a configuration, and check this host.

    The exit status is 1 if anything fails.

    \b
    Examples:
      ittod probe --config ittod-sim.toml
    """
    import uvloop

    from ittod.service.probe import probe as run_probe

    loaded = load_or_exit(config)
    loop = uvloop.new_event_loop()  # Unlike `run`, this does not wait for a slow name lookup at the end.
    results = loop.run_until_complete(run_probe(loaded, seconds))
    failures = sum(not result.ok for result in results)
    if as_json:
        emit(json.dumps({"ok": not failures, "checks": [result.record() for result in results]}).encode() + b"\n")
    else:
        lines = columns([_row(result) for result in results])
        summary = f"{failures} of {len(results)} checks failed." if failures else f"All {len(results)} checks passed."
        emit("\n".join([*lines, summary, ""]).encode())
    if failures:
        raise typer.Exit(FAILURE)


def _row(result: "Result") -> list[str]:
    what = " ".join(filter(None, (result.channel, result.source, result.address)))
    finding = "; ".join(filter(None, (result.detail, result.problem)))
    return ["ok  " if result.ok else "FAIL", what, finding]
