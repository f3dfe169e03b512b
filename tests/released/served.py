"""The facts that a running daemon shows: control records, status, metrics and the client's arrays."""

import asyncio
import re
import urllib.request

from ittod import client
from ittod.feeds import channel_feed
from ittod.sim import market_day
from tests.harness import PATIENCE, Daemon, until
from tests.released.promises import new_facts
from tests.released.shapes import add_record
from tests.service.rig import exchange, free_port, recording

CONTROL = (
    "hello", "subscribed", "unsubscribed", "snapshot_end", "channel", "reset", "reset_end", "missed", "heartbeat",
    "shutdown", "error", "status",
)  # fmt: skip
# Every key that a subscription can have.
REQUEST = {
    "streams": ["book", "stats", "instruments", "imbalances", "trades", "orders", "events"],
    "symbols": ["ZZZZ"], "underlyings": ["AAPL"], "channels": ["x"], "depth": 1, "format": "json",
}  # fmt: skip


async def daemon_facts(place):
    facts, port = new_facts(), free_port()
    async with exchange(place) as sim:
        config = f'[metrics]\naddress = "127.0.0.1:{port}"\n' + recording() + sim.channel_config("x")
        async with Daemon(place, config + "[channel.limits]\nline_timeout = 60\n") as daemon:
            await daemon.agrees_with(sim)
            reader = await daemon.subscribe(**REQUEST, since={"x": {"session": sim.session.name, "seq": 1}})
            await _add_arrays(facts, daemon, sim)
            await daemon.agrees_with(sim)
            await reader.read_to("heartbeat")
            await _ask_wrongly(reader)
            reader.send(op="status")
            await reader.read_to("status")
            _add_metrics(facts, await asyncio.to_thread(_fetch, f"http://127.0.0.1:{port}/metrics"))
            sim.end_session()
            await reader.read_to("channel", state="ended")
            sim.new_day(market_day(channel_feed("itto-4.0"), seed=5, instruments=4, number=1))
            sim.publish(100)
            await reader.read_to("reset_end")
            reader.send(op="unsubscribe", id=1)
            await reader.read_to("unsubscribed")
            await daemon.stop()
            await reader.read_to("shutdown")
    for record in reader.of(*CONTROL):
        add_record(facts, record["type"], record)
    return _steady(facts)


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


def _fetch(url):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=PATIENCE) as answer:
        return answer.read().decode()


def _add_metrics(facts, text):
    for name, kind in re.findall(r"^# TYPE (\w+) (\w+)$", text, re.MULTILINE):
        facts[name].add(f"is a {kind}")
    for name, labels in re.findall(r"^(\w+)\{(.*)\} ", text, re.MULTILINE):
        facts[name] |= {f"has label {label}" for label in re.findall(r'\w+="[^"]*"', labels)}


def _steady(facts):
    """Leaves out what depends on timing: the passing states, and whether a figure is yet known or is whole."""
    facts["channel.state"] &= {"may be text", "says live", "says ended"}
    facts["status.channels[].state"] &= {"may be text"}
    for subject, known in facts.items():
        if subject.endswith((".problem", ".journal", ".session")) and known <= {"may be text", "may be null"}:
            known |= {"may be text", "may be null"}
        if subject.startswith("status.") and known & {"may be an integer", "may be a number"}:
            known.discard("may be an integer")
            known.add("may be a number")
    return facts
