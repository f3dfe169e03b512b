"""The facts that a running daemon shows: control records, status, metrics, and what the tools beside it print."""

import asyncio
import contextlib
import json
import re
import urllib.request

from ittod import client
from tests.harness import ITTOD, PATIENCE, Daemon, ittod, until
from tests.released.internals import exchange, free_port, recording, simulated_day
from tests.released.promises import new_facts
from tests.released.shapes import add_record

CONTROL = (
    "hello", "subscribed", "unsubscribed", "snapshot_end", "channel", "reset", "reset_end", "missed", "heartbeat",
    "shutdown", "error", "status", "position", "session_end", "audit",
)  # fmt: skip
# Every key that a subscription can have, but for `since`.
REQUEST = {
    "streams": ["book", "stats", "instruments", "imbalances", "trades", "orders", "events"],
    "symbols": ["ZZZZ"], "underlyings": ["AAPL"], "channels": ["x"], "depth": 1, "format": "json",
    "conflate": False, "positions": True,
}  # fmt: skip
SETTINGS = """
[channel.limits]
line_timeout = 60
max_delay = 60
rebuild_min = 0.01
[channel.audit]
"""


async def daemon_facts(place):
    facts, port = new_facts(), free_port()
    async with exchange(place) as sim:
        config = f'[metrics]\naddress = "127.0.0.1:{port}"\n' + recording() + sim.channel_config("x")
        async with Daemon(place, config + SETTINGS) as daemon:
            await daemon.agrees_with(sim)
            await _add_arrays(facts, daemon, sim)
            channel = await daemon.agrees_with(sim)
            position = {"session": sim.session.name, "seq": 1, "date": channel["date"], "trades": []}
            reader = await daemon.subscribe(**REQUEST, since={"x": position})
            await _add_printed(facts, "audit", "--socket", daemon.socket)
            await reader.read_to("heartbeat")
            await _ask_wrongly(reader)
            reader.send(op="status")
            await reader.read_to("status")
            _add_metrics(facts, await asyncio.to_thread(_fetch, f"http://127.0.0.1:{port}/metrics"))
            facts["/health"].add(f"says {await asyncio.to_thread(_fetch, f'http://127.0.0.1:{port}/health')!r}")
            reader.send(op="audit", channel="x")
            await reader.read_to("audit")
            sim.end_session()
            await reader.read_to("session_end")
            sim.new_day(simulated_day(number=1))
            sim.publish(100)
            await reader.read_to("reset_end")
            reader.send(op="unsubscribe", id=1)
            await reader.read_to("unsubscribed")
            await daemon.stop()
            await reader.read_to("shutdown")
    for record in reader.of(*CONTROL):
        add_record(facts, record["type"], record)
    return _steady(facts)


async def probe_facts(place):
    facts = new_facts()
    async with exchange(place) as sim:
        (place / "probe.toml").write_text(sim.channel_config("x"))
        market = asyncio.create_task(sim.run(rate=200))
        await _add_printed(facts, "probe", "-c", place / "probe.toml", "--seconds", 0.5)
        market.cancel()
    # Whether a check passes depends on the host's settings.
    facts["`ittod probe`.checks[].problem"] |= {"may be text", "may be null"}
    return facts


async def bridge_facts(place):
    """Its metrics are served even while there is no daemon and no broker."""
    facts, port = new_facts(), free_port()
    command = [*ITTOD, "bridge", "nats", "--server", f"nats://127.0.0.1:{free_port()}", "--jetstream", "TRADES"]
    bridge = await asyncio.create_subprocess_exec(*command, "--socket", place / "x.sock", "--metrics", str(port))

    async def metrics():
        with contextlib.suppress(OSError):
            return await asyncio.to_thread(_fetch, f"http://127.0.0.1:{port}/metrics")

    try:
        _add_metrics(facts, await until(metrics, "the bridge's metrics"))
    finally:
        bridge.kill()
        await bridge.wait()
    return facts


async def _add_printed(facts, command, *arguments):
    result = await asyncio.to_thread(ittod, command, *arguments, "--json")
    add_record(facts, f"`ittod {command}`", json.loads(result.stdout))


async def _ask_wrongly(reader):
    reader.writer.write(b"{\n")
    reader.send(op="nothing")
    reader.send(op="books", colour="red")
    reader.send(op="books", channels=["nothing"])
    reader.send(op="unsubscribe", id=99)
    await reader.read_to("error", code="unknown_id")


async def _add_arrays(facts, daemon, sim):
    kinds = set()

    async def has_all_kinds():
        sim.publish(50)
        for record in map(client.decode, await feed.lines_async(timeout=0.1)):
            if isinstance(record, client.Batch):
                kinds.add(record.kind)
                fields = record.records.dtype.fields.items()
                facts[f"array of {record.kind}"] |= {f"{name} {form.str} at {at}" for name, (form, at) in fields}
        return len(kinds) >= 3

    async with client.subscribe(["book", "trades", "orders"], binary=True, socket=daemon.socket) as feed:
        await until(has_all_kinds)
    with client.board(socket=daemon.socket) as board:
        facts["array of the board"] = {f"{name} {form.str}" for name, (form, _) in board.read().dtype.fields.items()}


def _fetch(url):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=PATIENCE) as answer:
        return answer.read().decode()


def _add_metrics(facts, text):
    for name, kind in re.findall(r"^# TYPE (\w+) (\w+)$", text, re.MULTILINE):
        facts[name].add(f"is a {kind}")
    for name, labels in re.findall(r"^(\w+)\{(.*)\} ", text, re.MULTILINE):
        labels = re.sub(r'address="[^"]*"', 'address=""', labels)  # The ports differ from run to run.
        facts[name] |= {f"has label {label}" for label in re.findall(r'\w+="[^"]*"', labels)}


def _steady(facts):
    """Leaves out what depends on timing: the passing states, and whether a figure is yet known or is whole."""
    facts["channel.state"] &= {"may be text", "says live", "says ended"}
    facts["position.trade"].discard("may be null")  # In every release it is null until a day's first trade.
    facts["status.channels[].state"] &= {"may be text"}
    for subject, known in facts.items():
        if subject.endswith((".problem", ".journal", ".session", ".date")) and known <= {
            "may be text",
            "may be null",
        }:
            known |= {"may be text", "may be null"}
        if subject.startswith("status.") and known & {"may be an integer", "may be a number"}:
            known.discard("may be an integer")
            known.add("may be a number")
    return facts
