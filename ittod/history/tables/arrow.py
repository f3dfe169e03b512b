"""Tables as Arrow batches and as Parquet files."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa

from ittod.history.query import Prices
from ittod.history.tables.columns import LEVEL_PARTS, Batch, Column

_ROW_GROUP_BYTES = 8 << 20
_WRITE_BYTES = 2 << 20
_TYPES = {"signed": pa.int64(), "real": pa.float64(), "time": pa.timestamp("ns", "UTC"), "date": pa.date32()}
# Numbers that mostly rise are small as differences, and far quicker to write so than through a dictionary.
# They are also the only columns whose range within a row group lets a reader skip it.
_RISING = ("time", "ts", "seq", "recv_ts", "ref", "match")


def arrow_batches(
    batches: Iterable[Batch], prices: Prices, warn: Callable[[str], None], *, unsigned: bool = False
) -> Iterator[pa.RecordBatch]:
    """With `unsigned`, the numbers that are unsigned on the wire stay so."""
    wrapped: set[str] = set()
    for batch in batches:
        for name, column in batch.items():
            is_signed_integer = column.kind == "integer" and not unsigned
            is_fixed_fine_price = column.kind == "fine_price" and prices == "fixed"
            can_wrap = is_signed_integer or is_fixed_fine_price
            if can_wrap and name not in wrapped and column.values.min(initial=0) < 0:
                wrapped.add(name)
                warn(f"`{name}` has numbers of 2**63 or more, which a signed column shows as 2**64 less")
        arrays = [_array(column, prices, unsigned) for column in batch.values()]
        yield pa.RecordBatch.from_arrays(arrays, names=list(batch))


def _array(column: Column, prices: Prices, unsigned: bool) -> pa.Array:
    if column.kind == "names":
        return _name_lists(column)
    values = column.values
    children = None
    if column.kind == "text":
        kind = pa.string()
    elif column.kind == "flag":
        kind = pa.bool_()
        values = _bits(values)
    elif column.kind == "integer":
        kind = pa.uint64() if unsigned else pa.int64()
    elif column.kind == "levels":
        parts = [_array(part, prices, unsigned) for part in column.parts]
        children = [pa.StructArray.from_arrays(parts, names=list(LEVEL_PARTS))]
        kind = pa.list_(children[0].type)
    elif column.kind in _TYPES:
        kind = _TYPES[column.kind]
    else:
        kind, values = _prices(column, prices)
    has_nulls = column.valid is not None and not column.valid.all()
    buffers = [pa.py_buffer(_bits(column.valid)) if has_nulls else None, pa.py_buffer(values)]
    if column.kind == "text":
        buffers.append(pa.py_buffer(column.text))
    return pa.Array.from_buffers(kind, len(column), buffers, children=children)


def _name_lists(column: Column) -> pa.Array:
    distinct = _array(Column("text", column.values, None, column.text), "float", False).dictionary_encode()
    lists: list[list[str]] = [text.split(",") if text else [] for text in distinct.dictionary.to_pylist()]
    return pa.array(lists, pa.list_(pa.string())).take(distinct.indices)


def _bits(flags: Any) -> Any:
    return np.packbits(flags, bitorder="little")


def _prices(column: Column, prices: Prices) -> tuple[pa.DataType, Any]:
    is_fine = column.kind != "price"
    if prices == "fixed":
        return pa.int64(), column.values
    if prices == "float":
        return pa.float64(), column.values.view(np.uint64) / 1e8 if is_fine else column.values / 1e4
    halves = np.zeros((len(column), 2), np.int64)
    halves[:, 0] = column.values
    if is_fine:
        return pa.decimal128(28, 8), halves
    halves[:, 1] = column.values >> 63  # The upper half of a 128-bit number repeats its sign.
    return pa.decimal128(18, 4), halves


def write_parquet(file: BinaryIO, batches: Iterator[pa.RecordBatch]) -> None:
    """A second thread compresses one row group while the next is being built."""
    import pyarrow.parquet

    schema = next(batches).schema
    rising = [name for name in _RISING if name in schema.names]
    # Each write to a Python file waits its turn for the interpreter, so the thread makes few and large ones.
    buffered = pa.BufferedOutputStream(pa.PythonFile(file, "w"), _WRITE_BYTES)
    writer = pyarrow.parquet.ParquetWriter(
        buffered,
        schema,
        compression="zstd",
        use_dictionary=[name for name in schema.names if name not in rising],
        column_encoding=dict.fromkeys(rising, "DELTA_BINARY_PACKED"),
        write_statistics=rising,
    )
    with _detaching(buffered), writer, ThreadPoolExecutor(1) as thread:
        writing: Future[None] | None = None
        for group in _row_groups(batches):
            if writing:
                writing.result()
            writing = thread.submit(writer.write_table, group)
        if writing:
            writing.result()


@contextlib.contextmanager
def _detaching(buffered: pa.BufferedOutputStream) -> Iterator[None]:
    """Flushes at the end, and leaves the file beneath it open."""
    try:
        yield
    finally:
        buffered.detach()


def _row_groups(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.Table]:
    held = []
    size = 0
    for batch in batches:
        held.append(batch)
        size += batch.get_total_buffer_size()
        if size >= _ROW_GROUP_BYTES:
            yield pa.Table.from_batches(held)
            held = []
            size = 0
    if any(map(len, held)):
        yield pa.Table.from_batches(held)
