"""What can be fuzzed. To add a parser, write its two functions and give it a line in TARGETS."""

from collections.abc import Callable, Iterable
from random import Random
from typing import NamedTuple

from tests.fuzzing import books, bridge, files, routes, tables, transport

CHOICE_BYTES = 2


class Target(NamedTuple):
    check: Callable[[Random, bytes], None]
    """Gives the bytes to a parser, with any options chosen by the Random. Any exception is a finding."""
    samples: Callable[[], Iterable[bytes]]
    """Good inputs, of a few kilobytes at most, for the fuzzer to start from."""

    def run(self, data):
        """An input's first bytes seed its choices, so that the input alone repeats a finding."""
        self.check(Random(data[:CHOICE_BYTES]), data[CHOICE_BYTES:])

    def inputs(self):
        return [number.to_bytes(CHOICE_BYTES) + sample for number, sample in enumerate(self.samples())]


TARGETS = {
    "books": Target(books.check_books, books.days),
    "passing": Target(books.check_passing_over, books.days),
    "checkpoint": Target(books.check_checkpoint, books.checkpoints),
    "board": Target(routes.check_routes_and_board, books.days),
    "rows": Target(tables.check_rows, books.days),
    "cells": Target(tables.check_cells, tables.lines),
    "bridge": Target(bridge.check_states, tables.lines),
    "mold": Target(transport.check_mold, transport.mold_samples),
    "soup": Target(transport.check_soup, transport.soup_samples),
    "frame": Target(files.check_frame, files.frame_samples),
    "file": Target(files.check_file, files.file_samples),
    "body": Target(files.check_body, files.body_samples),
    "framing": Target(transport.check_framing, transport.framing_samples),
}
