"""The examples in the docs, taken from the docs and run."""

import asyncio
import os
import re
import shutil
import subprocess
import sys

import pytest

from ittod import client
from tests.client.venue import Listener, day, venue
from tests.harness import ITTOD, PATIENCE, ROOT, body, essentials, ittod, records

COUNT_BOOKS = """
from ittod.client import Book, subscribe

records = subscribe(underlyings="AAPL", depth=1, conflate=False, until_end=True)
print(sum(isinstance(record, Book) for record in records))
"""


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)


def test_every_public_name_is_documented():
    page = (ROOT / "docs" / "subscribe/python.md").read_text()
    assert [name for name in client.__all__ if not re.search(rf"`{name}[`(]", page)] == []


@pytest.mark.skipif(not shutil.which("socat"), reason="socat is not installed")
async def test_the_socat_line(place):
    async with venue(place) as (sim, daemon):
        environment = os.environ | {"ITTOD_SOCKET": str(daemon.socket)}
        line = blocks("subscribe/socket.md", "sh")[0]
        output = await asyncio.to_thread(subprocess.check_output, line, shell=True, env=environment)
    wanted = {symbol: book for symbol, book in sim.reference.books(1).items() if symbol.startswith("AAPL")}
    assert wanted and essentials(records(output)[1:-1]) == wanted


@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
async def test_the_c_structs_fit_real_batches(place):
    async with (
        venue(place) as (sim, daemon),
        Listener("book", "trades", "orders", binary=True, socket=daemon.socket) as listener,
    ):
        sim.publish(500)
        await listener.until(lambda: len({batch.kind for batch in listener.of(client.Batch)}) == 3)
    source = blocks("subscribe/binary.md", "c")[0]
    facts = [
        "sizeof(struct batch) == 48",
        "offsetof(struct batch, length) == 8",
        "offsetof(struct batch, channel) == 16",
    ]
    for kind, dtype in {batch.kind: batch.records.dtype for batch in listener.of(client.Batch)}.items():
        members = re.sub(r"/\*.*?\*/", "", re.search(rf"struct {kind} {{(.*?)}};", source, re.DOTALL)[1])
        assert set(re.findall(r"(\w+)(?:\[\d+\])?[,;]", members)) - {"reserved", "padding"} == set(dtype.names)
        facts.append(f"sizeof(struct {kind}) == {dtype.itemsize}")
        for name, (part, offset) in dtype.fields.items():
            facts.append(f"offsetof(struct {kind}, {name}) == {offset}")
            facts.append(f"sizeof(((struct {kind}*)0)->{name}) == {part.itemsize}")
    checks = "".join(f'_Static_assert({fact}, "{fact}");\n' for fact in facts)
    program = f"#include <stddef.h>\n{source}{checks}"
    subprocess.run(["cc", "-std=c11", "-fsyntax-only", "-xc", "-"], input=program, text=True, check=True)


@pytest.mark.parametrize("options", [["--exit"], []])
def test_the_loop_over_a_replay_sees_every_change_and_ends(place, options):
    messages = list(day(letters="A", messages=2000).messages)
    (place / "day.bin").write_bytes(body(*messages))
    exported = ittod(
        "export", place / "day.bin", "--stream", "book", "--depth", 1, "-s", "AAPL", "-o", place / "b.jsonl"
    )
    assert exported.returncode == 0
    command = [*ITTOD, "replay", place / "day.bin", "--socket", place / "s", "--speed", "0", "--wait", "1", *options]
    with subprocess.Popen(command, stderr=subprocess.PIPE) as replay:
        try:
            next(line for line in replay.stderr if b"serving" in line)
            environment = os.environ | {"ITTOD_SOCKET": str(place / "s")}
            output = subprocess.check_output([sys.executable, "-c", COUNT_BOOKS], env=environment, timeout=PATIENCE)
        finally:
            replay.kill()
    assert int(output) == len(records((place / "b.jsonl").read_bytes())) > 100
