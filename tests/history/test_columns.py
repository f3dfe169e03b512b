"""Text of a fixed width as a column, against Python's own stripping and decoding."""

from itertools import pairwise
from random import Random

import numpy as np
import pytest

from ittod.history.tables.columns import text_column


@pytest.mark.parametrize("width", range(1, 34))
def test_only_the_padding_at_the_end_of_a_cell_is_cut(width):
    rng = Random(width)
    cells = [
        bytes(rng.choices(letters, k=length)).ljust(width, padding)
        for letters in (b"AZ09", b"A! \0", b"A \x80\xa0\xff")
        for padding in (b" ", b"\0")
        for length in range(width + 1)
    ]
    # The cells lie among other fields, as symbols do in rows.
    layout = np.dtype([("before", "S3"), ("text", f"S{width}"), ("after", "S2")])
    column = text_column(np.frombuffer(b"".join(b"<<<" + cell + b">>" for cell in cells), layout)["text"])
    wanted = [cell.rstrip(b" \0").decode("latin-1") for cell in cells]
    assert [column.text[start:end].decode() for start, end in pairwise(column.values)] == wanted
    assert column.valid.tolist() == [text != "" for text in wanted]


def test_no_cells_make_an_empty_column():
    assert len(text_column(np.zeros(0, "S21"))) == 0
