"""The columns that say which contract a row is about. All but the underlying are spelt in an option's symbol."""

import numpy as np

from ittod.history.sessions import SessionFacts
from ittod.history.tables.columns import Batch, Column, null_column, number_column, text_column
from ittod.history.tables.terms import read_terms
from ittod.history.watchers.rows import Array

TERMS = np.dtype([("underlying", "S16"), ("right", "S8"), ("strike", "i8"), ("expiry", "i4")], align=True)


def terms_of(symbols: Array, session: SessionFacts) -> Array:
    return np.frombuffer(read_terms(symbols[:, np.newaxis].view(np.uint8), session.underlying), TERMS)


def contract_columns(terms: Array) -> Batch:
    right = text_column(terms["right"])
    expiry = np.ascontiguousarray(terms["expiry"])
    return {
        "underlying": text_column(terms["underlying"]),
        "expiry": Column("date", expiry, expiry != 0),
        "right": right,
        "strike": number_column("price", terms["strike"], right.valid),
    }


def stock_columns(symbol: Column) -> Batch:
    """The same as `contract_columns` would give, with no work for each row."""
    rows = len(symbol)
    return {
        "underlying": symbol,
        "expiry": null_column("date", rows),
        "right": null_column("text", rows),
        "strike": null_column("price", rows),
    }
