"""Files that an earlier release wrote still open, whole."""

import json
import shutil
import socket
import struct
import time

import pytest

from tests.harness import ROOT, Daemon, essentials, until
from tests.service import formats
from tests.service.rig import QUIET, books_in, free_port, recording

JOURNALS = sorted((ROOT / "tests" / "fixtures").glob("v*/*.journal"))
each_journal = pytest.mark.parametrize("journal", JOURNALS, ids=lambda path: f"{path.parent.name}-{path.stem}")


def truth(journal):
    return json.loads(journal.with_suffix(".json").read_text())


def part(record, keys):
    return {key: record.get(key) for key in keys}


@each_journal
def test_a_journal_gives_its_books(journal):
    assert books_in(journal) == (0, truth(journal)["books"])


@each_journal
def test_the_bytes_are_as_documented(journal):
    expected = truth(journal)
    checkpoint = journal.with_suffix(".checkpoint")
    version = struct.pack("<I", int(journal.parent.name.removeprefix("v")))
    assert journal.read_bytes().startswith(b"\x89ittodJ\n" + version + b"H")
    assert checkpoint.read_bytes().startswith(b"\x89ittodC\n" + version + b"H")
    earliest, latest = expected.get("received_between", (0, 0))
    times = formats.receive_times(journal).values()
    assert bool(times) == bool(latest)
    assert all(earliest < each < latest for each in times)
    assert formats.last_seq(journal) == expected["seq"]
    sides, trades = formats.checkpoint_contents(checkpoint)
    refs = {symbol: sorted(ref for ref, _, size, *_ in held if size) for symbol, held in sides.items()}
    assert refs == expected["checkpoint_refs"]
    assert [(seq, match, size) for seq, _, match, _, size, _, _, kind, *_ in trades if kind != 5] == [
        (each["seq"], each["match"], each["size"])
        for each in expected["trades"]
        if each["seq"] <= expected["checkpoint_seq"]
    ]


@each_journal
async def test_a_daemon_comes_back_from_a_checkpoint_with_everything(place, journal):
    expected = truth(journal)
    port = free_port(socket.SOCK_DGRAM)
    copy = place / "state" / "x" / "20200101T000000.000000Z-A.journal"
    copy.parent.mkdir(parents=True)
    for suffix in ".journal", ".checkpoint":
        shutil.copyfile(journal.with_suffix(suffix), copy.with_suffix(suffix))
    formats.change_header(copy, created=int(time.time()))
    if "sources" in formats.header(copy):
        formats.change_header(copy, sources=[f"127.0.0.1:{port}"])
    heartbeat = struct.pack(">10sQH", expected["session"].encode(), expected["seq"] + 1, 0)
    config = (
        recording() + QUIET.format(port=port).replace("itto-4.0", journal.stem) + "[channel.limits]\nline_timeout = 60"
    )
    async with Daemon(place, config) as daemon:

        async def goes_live():
            with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as line:
                line.sendto(heartbeat, ("127.0.0.1", port))
            return (await daemon.channel())["state"] == "live"

        await until(goes_live)
        since = {"x": {"session": expected["session"], "seq": expected["joined"]}}
        reader = await daemon.subscribe(streams=["book", "orders", "trades", "instruments"], depth=0, since=since)
    # It goes on in the same journal, which now has today's version and has lost no record.
    assert list(copy.parent.glob("*.journal")) == [copy]
    assert copy.read_bytes().startswith(b"\x89ittodJ\n\x03\0\0\0H")
    records_before = list(formats.frames(journal.read_bytes()))[1:]
    assert list(formats.frames(copy.read_bytes()))[1 : 1 + len(records_before)] == records_before
    assert daemon.logged("saved_state_read")[0]["checkpoint_seq"] == expected["checkpoint_seq"]
    books = reader.books()
    assert essentials(books.values()) == expected["books"]
    assert {each["symbol"] for each in reader.of("instrument")} == set(books)
    assert {symbol: part(books[symbol], top) for symbol, top in expected["tops"].items()} == expected["tops"]
    for symbol, orders in expected["orders"].items():
        resting = [each for each in reader.of("order") if each["symbol"] == symbol and each["size"]]
        assert [part(each, order) for each, order in zip(resting, orders, strict=True)] == orders
    trades = expected["trades"]
    assert [part(each, trade) for each, trade in zip(reader.of("trade"), trades, strict=True)] == trades
    times = formats.receive_times(journal)
    for trade in reader.of("trade"):
        datagram = max((seq for seq in times if seq <= trade["seq"]), default=None)
        assert trade["recv_ts"] == times.get(datagram)
