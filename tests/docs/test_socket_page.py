"""Holds docs/subscribe/socket.md to a real daemon."""

import asyncio
import contextlib
import json
import re

from ittod.publish.requests import _OPS, Subscribe
from ittod.sim import Simulator
from tests.client.venue import day
from tests.docs.pages import blocks_of
from tests.harness import PATIENCE, ROOT, Daemon

PAGE = ROOT / "docs" / "subscribe/socket.md"
CONVERSATION = "".join(block.code for block in blocks_of(PAGE) if block.language == "text").splitlines()
RESUMING_REQUESTS = [json.loads(block.code) for block in blocks_of(PAGE) if block.language == "json"]
HEARTBEAT = '{"type":"heartbeat"}'
FIRST_SEQ = 1006


def steady(line):
    """Leaves out what differs from run to run, and from release to release."""
    return re.sub(r'"(recv_ts|date|version)":("[^"]*"|\d+)', r'"\1":_', line)


def pattern_of(line):
    return re.escape(steady(line)).replace(re.escape("..."), ".+")


@contextlib.asynccontextmanager
async def two_channels(place):
    """Gives the simulator of the channel `stocks`, and the daemon."""
    stocks_day = day("itch-5.0", instruments=2, letters="A", seed=2)
    async with (
        Simulator(stocks_day, start=FIRST_SEQ, password_file=place / "stocks", heartbeat=0.1) as stocks,
        Simulator(day(instruments=2), start=100, password_file=place / "options", heartbeat=0.1) as options,
    ):
        # A stall of the machine must not add records of a stale channel to the conversation.
        patient = f"[channel.limits]\nmax_delay = {PATIENCE}\nline_timeout = {PATIENCE}"
        config = [stocks.channel_config("stocks"), patient, "[channel.audit]", options.channel_config("options")]
        async with Daemon(place, "\n".join(config)) as daemon:
            await daemon.reaches("live", 0)
            await daemon.reaches("live", 1)
            yield stocks, daemon


async def hear(reader, expected):
    while True:
        line = (await asyncio.wait_for(reader.readline(), PATIENCE)).decode().removesuffix("\n")
        if line != HEARTBEAT or expected == HEARTBEAT:
            assert re.fullmatch(pattern_of(expected), steady(line)), line
            return


async def resumes_after_the_auction(daemon, request):
    reader = await daemon.connect()
    reader.send(**request)
    await reader.read_to("snapshot_end")
    assert [(record["type"], record.get("seq")) for record in reader.of("trade", "missed")] == [("trade", 1009)]


async def test_the_conversation_is_what_a_daemon_says(place):
    async with two_channels(place) as (stocks, daemon):
        reader, writer = await asyncio.open_unix_connection(daemon.socket)
        with contextlib.closing(writer):
            for line in CONVERSATION[:-1]:
                speaker, text = line.split(" ", 1)
                if speaker == ">":
                    writer.write(text.encode() + b"\n")
                    continue
                if (seq := re.search(r'"seq":(\d+)', text)) and int(seq[1]) > stocks.seq:
                    stocks.publish(int(seq[1]) - stocks.seq)
                await hear(reader, text)
            for request in RESUMING_REQUESTS:
                await resumes_after_the_auction(daemon, request)
            await daemon.stop()
            await hear(reader, CONVERSATION[-1].removeprefix("< "))
            assert await reader.read() == b""


def test_every_op_is_in_the_conversation_and_every_key_and_error_in_a_table():
    assert {json.loads(line[2:])["op"] for line in CONVERSATION if line.startswith(">")} == set(_OPS)
    source = "".join(path.read_text() for path in (ROOT / "ittod" / "publish").glob("*.py"))
    codes = re.findall(r'(?:RefusalError\(|\(\s*\w+,)\s*"(\w+)"', source)
    assert {"no_audit", "too_slow"} <= set(codes)
    first_cells = " ".join(re.findall(r"^\| ([^|]*) \|", PAGE.read_text(), re.MULTILINE))
    assert [name for name in (*_OPS, *Subscribe.model_fields, *codes) if f"`{name}`" not in first_cells] == []
