"""The fuzzer's part for the router, its routes and the board."""

import json

from ittod.book.board import BoardWriter, board_size
from ittod.book.books import Books
from ittod.book.encoder import Encoder
from ittod.book.route import Route
from ittod.book.router import Router


def fuzz_routes(rng, feed, bodies):
    """Each body is a batch of length-prefixed messages. The board is on the heap, where a sanitizer guards it."""
    books = Books(feed, 1024)
    encoder = Encoder(books, "x")
    router = Router(encoder)
    text = [Route(encoder, 127, 2), Route(encoder, 127, 0, ["#1"], ["AAPL"])]
    routes = [*text, Route(encoder, 49, 1, binary=(1, "x"))]
    for route in routes:
        if rng.random() < 0.2:
            route.send_every_change(rng.choice([1000, 1 << 20]))
        router.add(route)
    capacity, log_size = rng.choice([4, 64, 1024]), rng.choice([1, 16])
    board = BoardWriter(encoder, bytearray(board_size(capacity, log_size)), capacity, log_size, 0)
    router.use_board(board)
    for body in bodies:
        board.fill(rng.choice([1, 100]))
        books.apply(body, books.seq + 1)
        encoder.judge(rng.random() < 0.3, True)
        router.route()
        board.write()
        for route in routes:
            written = route.make_stale(route.take()) if rng.random() < 0.2 else route.take()
            written += route.sweep(1 << 20) + route.drain(rng.choice([1, 1 << 20]))
            if route in text:
                json.loads(b"[" + b",".join(written.splitlines()) + b"]")
    router.close()
