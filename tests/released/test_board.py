"""The board of release 0.2.0, spelt out here, says what the JSON records say."""

import contextlib
import datetime
import json
import mmap
import os
import socket
import struct
import time
from collections import namedtuple

from tests.harness import PATIENCE, Daemon, until
from tests.released.internals import exchange, simulated_day
from tests.released.structs import BEST, as_best, fixed, padded, unpack_best

HEADER = struct.Struct("<8s13Q16s4Q")
Header = namedtuple(
    "Header",
    "magic version row_size rows_offset capacity log_offset log_size max_silence heartbeat staleness retired count "
    "relistings ended session log_begun log_written log_applied seq",
)
ROW = struct.Struct(f"<II{BEST.size}sqq15sc")
Row = namedtuple("Row", "version index best strike expiry underlying right")
NOT_A_DATE = -(2**63)


def open_board(path):
    with socket.socket(socket.AF_UNIX) as connection:
        connection.settimeout(PATIENCE)
        connection.connect(str(path))
        connection.sendall(b'{"op":"board","channels":["x"]}\n')
        connection.shutdown(socket.SHUT_WR)
        files = []
        while not files:
            text, files, _, _ = socket.recv_fds(connection, 4096, 1)
            assert text
    assert json.loads(text.splitlines()[-1]).items() >= {"type": "board", "channels": ["x"]}.items()
    with contextlib.closing(os.fdopen(files[0], "rb")) as file:
        return mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ)


def header(board):
    return Header(*HEADER.unpack_from(board))


def row_at(board, offset, position):
    return Row(*ROW.unpack_from(board, offset + position * header(board).row_size))


def table(board):
    return [row_at(board, header(board).rows_offset, index) for index in range(header(board).count)]


def option_terms(instrument):
    if "expiry" not in instrument:
        return 0, NOT_A_DATE, padded(instrument["underlying"], 15), b"\0"
    expiry = datetime.date.fromisoformat(instrument["expiry"]) - datetime.date(1970, 1, 1)
    right = {"call": b"C", "put": b"P"}[instrument["right"]]
    return fixed(instrument["strike"]), expiry.days, padded(instrument["underlying"], 15), right


async def check_rows(board, daemon, sim):
    await daemon.agrees_with(sim)
    reader = await daemon.subscribe(streams=["book", "instruments"], depth=1)
    rows = table(board)
    assert [row.index for row in rows] == list(range(len(rows)))
    assert not any(row.version % 2 for row in rows)
    for row, book, instrument in zip(rows, reader.of("book"), reader.of("instrument"), strict=True):
        best = unpack_best(row.best)
        assert best[2:-1] == as_best(book)[2:-1]
        # A row's number and times are from when it was written, and a deeper level may have changed since.
        assert 0 < best[0] <= book["seq"]
        assert 0 < best[1] <= book["ts"]
        assert 0 < best[-1] <= book["recv_ts"]
        assert row[3:] == option_terms(instrument)


async def test_the_header_the_rows_and_the_log(place):
    async with exchange(place, start=0) as sim, Daemon(place, sim.channel_config("x")) as daemon:
        sim.publish(500)
        await daemon.agrees_with(sim)
        board = open_board(daemon.socket)
        await check_rows(board, daemon, sim)
        before, copy = header(board), dict(enumerate(table(board)))
        assert (before.magic, before.version, before.session) == (b"ITTODBRD", 1, padded(sim.session.name, 16))
        assert (before.staleness % 2, before.relistings % 2, before.retired, before.ended) == (0, 0, 0, 0)
        assert before.row_size >= ROW.size
        assert before.capacity >= 65_536
        assert before.max_silence == 1_200_000_000
        assert 0 <= time.monotonic_ns() - before.heartbeat < PATIENCE * 1e9

        sim.publish(500)
        await check_rows(board, daemon, sim)
        after = header(board)
        assert after.seq == sim.seq
        assert after.log_begun == after.log_written == after.log_applied > before.log_applied
        for number in range(before.log_applied, after.log_written):
            entry = row_at(board, after.log_offset, number % after.log_size)
            copy[entry.index] = entry
        assert [copy[index][1:] for index in sorted(copy)] == [row[1:] for row in table(board)]

        sim.end_session()
        await until(lambda: header(board).ended == 1, "the end of the session")
        sim.new_day(simulated_day(number=1))
        sim.publish(100)
        await until(lambda: header(board).retired == 1, "the board to be retired")


async def test_the_rows_of_stocks_and_the_stale_mark(place):
    async with exchange(place, "itch-5.0", start=0) as sim, Daemon(place, sim.channel_config("x")) as daemon:
        sim.publish(500)
        await daemon.agrees_with(sim)
        board = open_board(daemon.socket)
        await check_rows(board, daemon, sim)
        assert header(board).staleness % 2 == 0
    assert header(board).staleness % 2 == 1
