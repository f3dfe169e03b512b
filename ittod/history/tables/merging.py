"""Merges several channels' batches of one table."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ittod.disk.stream import ChoiceError
from ittod.files.merging import Times, merged
from ittod.history.tables.columns import LEVEL_PARTS, TEXT_KINDS, Batch, Column, Kind, null_column, sliced
from ittod.history.watchers.rows import Array

_FINE_UNITS = 10_000  # in one of a price's


def merged_batches(tables: Sequence[Iterator[Batch]]) -> Iterator[Batch]:
    """As in each of `tables`, the first batch has no rows. A column that only some feeds have is null for the rest."""
    if len(tables) == 1:
        yield from tables[0]
        return
    kinds = _kinds([next(table) for table in tables])
    yield {name: null_column(kind, 0) for name, kind in kinds.items()}
    for shares, order in merged([((times_of(batch), batch) for batch in table) for table in tables]):
        yield {
            name: _taken(_joined([_part(share.chunk.get(name), kind, share.rows) for share in shares]), order)
            for name, kind in kinds.items()
        }


def times_of(batch: Batch) -> Times:
    return batch["time"].values


def _kinds(firsts: list[Batch]) -> dict[str, Kind]:
    kinds: dict[str, Kind] = {}
    for name, column in (item for batch in firsts for item in batch.items()):
        both = {kinds.setdefault(name, column.kind), column.kind}
        if len(both) > 1 and "price" in both and both & {"fine_price", "fine_strike"}:
            [kinds[name]] = both - {"price"}
        elif len(both) > 1:
            raise ChoiceError(f"its feeds give `{name}` different types; choose with --venue or --channel")
    return kinds


def _part(column: Column | None, kind: Kind, rows: slice) -> Column:
    if column is None:
        return null_column(kind, rows.stop - rows.start)
    part = sliced(column, rows.start, rows.stop)
    return part if part.kind == kind else replace(part, kind=kind, values=part.values * _FINE_UNITS)


def _joined(parts: list[Column]) -> Column:
    kind = parts[0].kind
    valid = None
    if any(part.valid is not None for part in parts):
        valid = np.concatenate([np.ones(len(part), np.bool_) if part.valid is None else part.valid for part in parts])
    if kind not in (*TEXT_KINDS, "levels"):
        return Column(kind, np.concatenate([part.values for part in parts]), valid)
    offsets = _offsets(np.concatenate([np.diff(part.values) for part in parts]))
    spans = [(part, part.values[0], part.values[-1]) for part in parts]
    if kind in TEXT_KINDS:
        return Column(kind, offsets, valid, b"".join(part.text[start:end] for part, start, end in spans))
    levels = [
        _joined([sliced(part.parts[place], start, end) for part, start, end in spans])
        for place in range(len(LEVEL_PARTS))
    ]
    return Column(kind, offsets, valid, parts=tuple(levels))


def _taken(column: Column, order: Array) -> Column:
    valid = None if column.valid is None else column.valid[order]
    if column.kind not in (*TEXT_KINDS, "levels"):
        return Column(column.kind, column.values[order], valid)
    lengths = np.diff(column.values)[order]
    offsets = _offsets(lengths)
    places = np.repeat(column.values[order] - offsets[:-1], lengths) + np.arange(offsets[-1], dtype=np.int32)
    if column.kind in TEXT_KINDS:
        return Column(column.kind, offsets, valid, np.frombuffer(column.text, np.uint8).take(places).tobytes())
    return Column(column.kind, offsets, valid, parts=tuple(_taken(part, places) for part in column.parts))


def _offsets(lengths: Array) -> Array:
    offsets = np.zeros(len(lengths) + 1, np.int32)
    np.cumsum(lengths, out=offsets[1:])
    return offsets
