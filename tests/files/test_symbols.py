"""Cutting one symbol out of a day."""

import pytest

from ittod.entries import Session, SpinData, SpinEnd, SpinStart
from ittod.feeds import CHANNEL_FEEDS, FEEDS
from ittod.sim import Reference, take_spin
from tests.files.making import ITTO, command, day, journal_of, plain, run_of, saved
from tests.harness import body


@pytest.mark.parametrize("feed", CHANNEL_FEEDS, ids=lambda feed: feed.label)
def test_the_cut_gives_that_symbol_as_the_whole_day_does_and_no_other(tmp_path, feed):
    path = saved(tmp_path, plain(feed, day(feed, 3000)))
    listed = command("export", path, "--stream", "instruments").records
    for wanted in {listed[1]["symbol"], listed[-1]["underlying"] or listed[-1]["symbol"]}:
        cut = command("export", path, "--stream", "messages", "-s", wanted.lower())
        assert (cut.status, cut.err) == (0, "")
        piece = saved(tmp_path, cut.out, "piece")
        for stream in "orders", "trades", "book":
            ours = command("export", piece, "--stream", stream, "--feed", feed.name)
            whole = command("export", path, "--stream", stream, "-s", wanted)
            keep = {"symbol", "ts", "stale", "type", "price", "size", "ref", "bids", "asks", "state"}
            assert ours.status == 0
            assert [{key: row[key] for key in keep & row.keys()} for row in ours.records] == [
                {key: row[key] for key in keep & row.keys()} for row in whole.records
            ]


@pytest.mark.parametrize("name", ["itch-5.0", "itto-3.2", "itto-2.1"])
def test_decode_keeps_each_messages_number_and_time(tmp_path, name):
    path = saved(tmp_path, plain(FEEDS[name], day(FEEDS[name])))
    everything = {record["seq"]: record for record in command("decode", path).records}
    symbol = next(record["symbol"] for record in everything.values() if "symbol" in record)
    kept = command("decode", path, "-s", symbol).records
    assert 20 < len(kept) < len(everything)
    assert [record["seq"] for record in kept] == sorted({record["seq"] for record in kept})
    assert all(record == everything[record["seq"]] for record in kept if record["type"] != "Z")
    assert {record["symbol"] for record in kept if "symbol" in record} == {symbol}


def test_references_are_followed_out_of_a_snapshot(tmp_path):
    some, layout = day(), FEEDS["glimpse-3.0"]
    spin = body(*take_spin(Reference(ITTO, some[:299]), layout)[:-1])
    joined = journal_of(
        ITTO, SpinStart(layout.name), SpinData(spin), SpinEnd(300), Session("D"), run_of(some, 300, 600)
    )
    whole = saved(tmp_path, body(*some[:600]))
    symbol = command("book", whole, "--json").records[0]["symbol"]
    expected = [record for record in command("decode", whole, "-s", symbol).records if record["seq"] >= 300]
    found = command("decode", saved(tmp_path, joined, "journal"), "-s", symbol).records
    assert [record for record in found if record["seq"] and record["type"] != "B"] == [
        record for record in expected if record["type"] != "B"
    ]


def test_a_symbol_that_matches_nothing_gets_the_nearest_names(tmp_path):
    path = saved(tmp_path, body(*day(FEEDS["itch-5.0"])))
    symbol = command("book", path, "--json").records[0]["symbol"]
    for arguments in ["decode"], ["export", "--stream", "messages"]:
        said = command(*arguments, path, "-s", symbol + "Q").err
        assert f"no instrument matches {symbol}Q" in said and symbol in said.partition("nearest")[2]
