"""Files that are long enough to be cut into many runs, and to be read on a second thread."""

import gzip
import threading
from functools import partial

import pytest

from ittod.disk import compression
from ittod.disk import input as sources
from ittod.feeds import FEEDS
from ittod.files.plain import prefixed as plain_files
from tests.files.making import ITTO, Reading, command, day, plain, saved, zeroed
from tests.harness import body
from tests.plain_book import directory, message

TEXT = FEEDS["itto-2.1"]
DAY = day(ITTO, 2500)
THREAD_FROM = 3000


@pytest.fixture(autouse=True)
def short_runs(monkeypatch):
    monkeypatch.setattr(plain_files, "_RUN_BYTES", 700)
    monkeypatch.setattr(sources, "_WORTH_A_THREAD", THREAD_FROM)
    monkeypatch.setattr(sources, "_CHUNK", 2000)


def in_members(data, size):
    return b"".join(gzip.compress(data[at : at + size]) for at in range(0, len(data), size))


@pytest.mark.parametrize("step", [97, 4096, 1 << 20])
@pytest.mark.parametrize(
    ("some", "data"),
    [
        pytest.param(DAY, body(*DAY), id="prefixed"),
        pytest.param(DAY, zeroed(DAY), id="zeroed"),
        pytest.param(DAY, gzip.compress(body(*DAY)), id="gzip"),
        pytest.param(DAY, in_members(body(*DAY), 1001), id="gzip members"),
        pytest.param(day(TEXT, 2500), plain(TEXT, day(TEXT, 2500)), id="text"),
    ],
)
def test_every_message_comes_once_and_in_order(some, data, step):
    reading = Reading(data, step=step)
    assert reading.error is None
    assert reading.numbered == list(enumerate(some, 1))


@pytest.mark.parametrize("around", [THREAD_FROM, 8000])
def test_a_file_cut_at_any_byte_gives_its_whole_messages(around):
    data = body(*DAY)
    ends = [len(body(*DAY[:count])) for count in range(1, 400)]
    for size in range(around - 40, around + 40):
        reading = Reading(data[:size], ITTO, step=1000)
        assert reading.messages == DAY[: sum(end <= size for end in ends)]
        assert (reading.error is None) == (size in ends)


def test_the_pieces_of_a_day_each_have_a_thread_that_ends(tmp_path):
    earlier = set(threading.enumerate())
    paths = saved(tmp_path, body(*DAY[:1200]), "a"), saved(tmp_path, body(*DAY[1200:]), "b")
    assert command("book", *paths, "--json").has_books(ITTO, DAY)
    for thread in set(threading.enumerate()) - earlier:
        thread.join(10)
        assert not thread.is_alive()


def test_books_are_built_without_the_global_lock_while_the_thread_inflates(tmp_path, monkeypatch):
    monkeypatch.undo()
    come_and_gone = body(message("a", 1 << 50, b"B", 1, 100, 1), message("D", 1 << 50))
    data = body(directory(1), message("a", 1, b"S", 1, 200, 3)) + come_and_gone * 150_000
    [book] = command("book", saved(tmp_path, gzip.compress(data, 1)), "--json").records
    assert (book["seq"], book["bids"], book["asks"], book["stale"]) == (300_002, [], [["2.0000", 3, 1]], False)


def test_closing_a_file_early_ends_its_thread(tmp_path):
    earlier = set(threading.enumerate())
    [source] = sources.find_sources([str(saved(tmp_path, body(*DAY)))], None)
    runs = source.pieces(plain_files.prefixed)
    assert sum(len(next(runs).body) for _ in range(30)) > THREAD_FROM
    [thread] = set(threading.enumerate()) - earlier
    source.close()
    thread.join(10)
    assert not thread.is_alive()


def test_a_short_member_is_not_given_much_of_what_follows_it(monkeypatch):
    class Counting:
        def __init__(self):
            self._decompressor = compression._gzip()

        def __getattr__(self, name):
            return getattr(self._decompressor, name)

        def decompress(self, data, most):
            sizes.append(len(data))
            return self._decompressor.decompress(data, most)

    sizes = []
    data = body(*DAY) * 4
    monkeypatch.setitem(compression._CODECS, b"\x1f\x8b", ("gzip", partial(compression._member, Counting)))
    assert b"".join(compression.unwrap(iter([in_members(data, 8192)])).rest()) == data
    assert sum(sizes) < 3 * len(data)
