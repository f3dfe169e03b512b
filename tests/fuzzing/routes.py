"""Any messages through the router, to its routes and the board."""

import struct

from ittod.book.books import STREAMS, Books
from ittod.output.cursor import Cursor
from ittod.output.encoder import Encoder
from ittod.publish.routing.board import BoardWriter, board_size
from ittod.publish.routing.route import Route
from ittod.publish.routing.router import Router
from tests.fuzzing.books import BINARY_STREAMS, EVERY_STREAM, parsed
from tests.fuzzing.inputs import batches, body, split

# As in docs/subscribe/board.md and docs/subscribe/binary.md.
_BOARD = struct.Struct("<16xQQ56xQ")  # row size, offset of the rows, count
_BATCH = struct.Struct("<4xII36x")  # record size, length
_BEST_IN_ROW = 8
_QUOTE = slice(16, 77)  # the prices, sizes, counts and symbol of a `best`


def _assert_board_is_the_books(memory, books):
    row_size, offset, count = _BOARD.unpack_from(memory)
    rows = [memory[offset + row_size * index + _BEST_IN_ROW :][_QUOTE] for index in range(count)]
    batch = Cursor(Encoder(books, "x"), STREAMS["book"], 1, binary=(1, "x")).sweep(1 << 24)
    size, length = _BATCH.unpack_from(batch) if batch else (1, 0)
    assert rows == [batch[_BATCH.size + at :][_QUOTE] for at in range(0, length, size)]


def check_routes_and_board(rng, data):
    """The board is on the heap, where a sanitizer guards it."""
    feed, messages = split(data)
    books = Books(feed, 1024)
    encoder = Encoder(books, "x")
    router = Router(encoder, 1 << 20)
    text = [Route(encoder, EVERY_STREAM, 2), Route(encoder, EVERY_STREAM, 0, ["#1"], ["AAPL"])]
    routes = [*text, Route(encoder, BINARY_STREAMS, 1, binary=(1, "x"))]
    for route in routes:
        if rng.random() < 0.2:
            route.send_every_change(rng.choice([1000, 1 << 20]))
        router.add(route)
    capacity, log_size = rng.choice([4, 64, 1024]), rng.choice([1, 16])
    memory = bytearray(board_size(capacity, log_size))
    board = BoardWriter(encoder, memory, capacity, log_size, 0)
    router.use_board(board)
    for part in batches(messages, rng.choice([5, 31])):
        board.fill(rng.choice([1, 100]))
        books.apply(body(part), books.seq + 1)
        encoder.judge(rng.random() < 0.3, True)
        router.route()
        if board.write() and board.filled and feed.has_books:
            _assert_board_is_the_books(memoryview(memory), books)
        for route in routes:
            written = route.make_stale(route.take()) if rng.random() < 0.2 else route.take()
            written += route.sweep(1 << 20) + route.drain(rng.choice([1, 1 << 20]))
            if route in text:
                parsed(written)
    router.close()
