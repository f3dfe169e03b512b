"""Writes down what the installed ittod promises: `python -m tests.released`, once, as a release is made."""

import asyncio
import tempfile
from pathlib import Path

from ittod import __version__, client, history
from tests.released import declared, exported, served, studied
from tests.released.promises import PROMISED, save

folder = PROMISED / __version__
folder.mkdir()  # This fails if the version has been released: its promises are never written again.
with tempfile.TemporaryDirectory(prefix="ittod-") as name:
    place = Path(name)
    save(folder / "commands.txt", declared.commands())
    save(folder / "settings.txt", declared.settings())
    save(folder / "client.txt", declared.python_names(client))
    save(folder / "history.txt", declared.python_names(history))
    save(folder / "phases.txt", declared.phases())
    save(folder / "tables.txt", studied.history_facts())
    save(folder / "records.txt", exported.records(place))
    save(folder / "columns.txt", exported.columns(place))
    save(folder / "daemon.txt", asyncio.run(served.daemon_facts(place)))
    save(folder / "probe.txt", asyncio.run(served.probe_facts(place)))
    save(folder / "bridge.txt", asyncio.run(served.bridge_facts(place)))
