"""The journals that each release wrote on bad days open whole, and stale books stay stale."""

import json
import shutil
import socket
import struct
import time

import pytest

from tests.harness import ROOT, Daemon, essentials, ittod, records, until
from tests.released.internals import formats, free_port, recording

FIXTURES = ROOT / "tests" / "fixtures"
# The kinds of record that each journal was made to hold.
KINDS = {
    "v1-gap": b"G", "v1-rewind": b"GW", "v1-tainted": b"T",
    "v2-gap": b"AG", "v2-rewind": b"AGW", "v2-tainted": b"AT", "v2-snapshot": b"AG[D]", "v2-audited": b"A[D]X",
    "v2-fault": b"A", "v2-upgraded": b"AGW",
}  # fmt: skip
CHANNEL = """
[[channel]]
name = "{name}"
feed = "{feed}"
mold = {{ lines = [{{ address = "127.0.0.1:{port}" }}] }}
limits = {{ line_timeout = 60 }}
"""


def fixture(case, suffix):
    version, name = case.split("-")
    return FIXTURES / version / "troubled" / f"{name}{suffix}"


def truth(case):
    return json.loads(fixture(case, ".json").read_text())


@pytest.mark.parametrize("case", KINDS)
def test_a_journal_gives_its_books_and_says_whether_they_are_stale(case):
    journal, expected = fixture(case, ".journal"), truth(case)
    assert set(KINDS[case]) <= {ord(kind) for kind, _ in formats.frames(journal.read_bytes())}
    books = records(ittod("book", journal, "--json").stdout)
    assert essentials(books) == expected["books"]
    assert {(book["seq"], book["stale"]) for book in books} == {(expected["seq"], expected["stale"])}


def install(place, name, case, sources):
    """Lays a pair out as that channel's saved state, recorded today from those addresses."""
    copy = place / "state" / name / "20200101T000000.000000Z-A.journal"
    copy.parent.mkdir(parents=True)
    for suffix in ".journal", ".checkpoint":
        shutil.copyfile(fixture(case, suffix), copy.with_suffix(suffix))
    assert formats.header(copy)["sources"]
    formats.change_header(copy, created=int(time.time()), sources=sources)


async def hears_the_line(daemon, index, port, expected):
    heartbeat = struct.pack(">10sQH", expected["session"].encode(), expected["seq"] + 1, 0)
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as line:
        line.sendto(heartbeat, ("127.0.0.1", port))
    channel = await daemon.channel(index)
    return (channel["state"], channel["seq"]) == ("degraded" if expected["stale"] else "live", expected["seq"])


async def check_orders_and_trades(daemon, case, expected):
    since = {case: {"session": expected["session"], "seq": 0}}
    reader = await daemon.subscribe(streams=["orders", "trades"], channels=[case], since=since)
    await reader.catch_up()
    orders = [[each[key] for key in ("symbol", "ref", "side", "price", "size")] for each in reader.of("order")]
    trades = [[each[key] for key in ("seq", "match", "price", "size", "recv_ts")] for each in reader.of("trade")]
    assert (orders, trades) == (expected["orders"], expected["trades"])


async def test_a_daemon_restores_each_and_passes_over_one_from_other_addresses(place):
    ports = set()
    while len(ports) < len(KINDS) + 1:
        ports.add(free_port(socket.SOCK_DGRAM))
    ports = dict(zip([*KINDS, "moved"], ports, strict=True))
    config = recording()
    for case in KINDS:
        install(place, case, case, [f"127.0.0.1:{ports[case]}"])
        config += CHANNEL.format(name=case, feed=truth(case)["feed"], port=ports[case])
    install(place, "moved", "v2-rewind", ["127.0.0.1:1"])
    config += CHANNEL.format(name="moved", feed="itto-4.0", port=ports["moved"])
    async with Daemon(place, config) as daemon:
        for index, case in enumerate(KINDS):
            expected = truth(case)
            await until(lambda: hears_the_line(daemon, index, ports[case], expected), case)  # noqa: B023
            books = await daemon.books(channels=[case])
            assert essentials(books) == expected["books"]
            assert {book["stale"] for book in books} == {expected["stale"]}
            if "trades" in expected:
                await check_orders_and_trades(daemon, case, expected)
        await until(lambda: daemon.logged("saved_state_ignored"))
        sources = (await daemon.channel(len(KINDS)))["sources"]
        assert [each["verdict"] for each in sources if each["source"] == "journal"] == ["contradicted"]
    read = {entry["channel"]: entry["checkpoint_seq"] for entry in daemon.logged("saved_state_read")}
    assert read == {case: truth(case)["checkpoint_seq"] for case in KINDS}
    assert [entry["channel"] for entry in daemon.logged("saved_state_ignored")] == ["moved"]
