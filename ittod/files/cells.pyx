"""Cuts the encoder's JSON Lines into cells, for CSV rows or Arrow's buffers. It reads no other JSON."""

cimport cython
from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t
from libc.string cimport memchr, memcmp, memset

from ittod.book.model cimport Pile, pile_add
from ittod.book.region cimport region_free
from ittod.book.text cimport commit, put, put_bytes, room, take

import json
import string

cdef enum Type:
    TEXT, INTEGER, PRICE, FINE_PRICE, FLAG, LEVELS

_TYPES = {"text": TEXT, "integer": INTEGER, "price": PRICE, "fine_price": FINE_PRICE, "flag": FLAG, "levels": LEVELS}

cdef enum:
    MOST_COLUMNS = 256

cdef bint TAME[256]
TAME[:] = [chr(byte) in string.ascii_letters + string.digits + "_#. -" for byte in range(256)]

cdef struct Cell:  # A null is empty.
    const char* start
    const char* end


cdef inline const char* value_end(const char* at, const char* end) noexcept:
    cdef int depth = 0
    if at[0] == c'"':
        at += 1
        while at < end and at[0] != c'"':
            at += 1 + (at[0] == c'\\')
        return min(at + 1, end)
    if at[0] != c'[':
        while at < end and at[0] not in b',]}':
            at += 1
        return at
    while at < end and (depth or at[0] == c'['):
        depth += (at[0] == c'[') - (at[0] == c']')
        at += 1
    return at


cdef inline Cell cell_at(const char* start, const char* end) noexcept:
    cdef Cell cell
    cell.start = start
    cell.end = start if start[0] == c'n' else end
    return cell


cdef inline str text_of(Cell cell):
    return json.loads(cell.start[:cell.end - cell.start])


cdef class Table:
    cdef list names
    cdef int count
    cdef Cell keys[MOST_COLUMNS]
    cdef Cell cells[MOST_COLUMNS]
    cdef Type types[MOST_COLUMNS]

    def __cinit__(self, columns, *_):
        cdef bytes name
        self.names = [f'"{key}":'.encode() for key in columns]
        if len(self.names) > MOST_COLUMNS:
            raise ValueError("too many columns")
        for name, kind in zip(self.names, columns.values()):
            self.keys[self.count].start = name
            self.keys[self.count].end = <const char*>name + len(name)
            self.types[self.count] = _TYPES[kind]
            self.count += 1

    cdef inline int column_of(self, const char* at, const char* end, int column) except -1:
        """Keys mostly come in the columns' order, so the search goes on from the last."""
        cdef const Cell* key
        cdef int _
        for _ in range(self.count):
            column = column + 1 if column + 1 < self.count else 0
            key = &self.keys[column]
            if key.end - key.start < end - at and memcmp(key.start, at, key.end - key.start) == 0:
                return column
        raise KeyError(at[:end - at])

    cdef int add_row(self) except -1:
        raise NotImplementedError

    def add(self, bytes lines not None):
        cdef const char* at = lines
        cdef const char* end = at + len(lines)
        while at < end:
            at = self.read_line(at, end)
            self.add_row()

    cdef const char* read_line(self, const char* at, const char* limit) except NULL:
        cdef const char* end = <const char*>memchr(at, c'\n', limit - at)
        cdef const char* start
        cdef int column
        if end == NULL:
            raise ValueError("the last record has no end")
        for column in range(self.count):
            self.cells[column].start = self.cells[column].end = at
        column = -1
        while end - at > 1:
            column = self.column_of(at + 1, end, column)
            start = at + 1 + (self.keys[column].end - self.keys[column].start)
            at = value_end(start, end)
            self.cells[column] = cell_at(start, at)
        return end + 1


cdef inline bint is_tame(Cell text) noexcept:
    """Whether it needs no quotes, and no spreadsheet could run it."""
    cdef const uint8_t* at = <const uint8_t*>text.start + 1
    while TAME[at[0]]:
        at += 1
    return <const char*>at == text.end - 1 and text.start[1] not in b' -'


@cython.final
cdef class CsvRows(Table):
    cdef Pile out
    cdef size_t depth
    cdef object quote

    def __cinit__(self, columns, size_t depth, quote):
        self.depth, self.quote = depth, quote

    def __dealloc__(self):
        region_free(&self.out.memory)

    cdef inline int put_cell(self, Cell cell, Type kind) except -1:
        cdef bytes quoted
        cdef size_t size = cell.end - cell.start
        if size and kind == TEXT and not is_tame(cell):
            quoted = self.quote(text_of(cell))
            cell.start, size = quoted, len(quoted)
        elif size > 1 and cell.start[0] == c'"':
            cell.start, size = cell.start + 1, size - 2
        return commit(&self.out, put(put_bytes(room(&self.out, size + 1), cell.start, size), b','))

    cdef int put_levels(self, Cell cell) except -1:
        cdef size_t commas = 3 * self.depth
        cdef char* at = room(&self.out, cell.end - cell.start + commas)
        while cell.start < cell.end:
            at[0] = cell.start[0]
            at += at[0] not in b'"[]nul'
            commas -= cell.start[0] == c',' and commas > 1
            cell.start += 1
        memset(at, c',', commas)
        return commit(&self.out, at + commas)

    cdef int add_row(self) except -1:
        cdef int column
        for column in range(self.count):
            if self.types[column] == LEVELS:
                self.put_levels(self.cells[column])
            else:
                self.put_cell(self.cells[column], self.types[column])
        self.out.memory.data[self.out.used - 1] = c'\n'
        return 0

    def take(self):
        return take(&self.out)


cdef inline int add_bit(Pile* bits, size_t row, bint value) except -1:
    if row % 8 == 0:
        (<uint8_t*>pile_add(bits, 1))[0] = 0
    bits.memory.data[row // 8] |= value << row % 8
    return 0


cdef inline uint64_t digits_of(Cell cell, int decimals) noexcept:
    """Without its sign, and with `decimals` places."""
    cdef uint64_t value = 0
    cdef bint fraction = False
    while cell.start < cell.end:
        if c'0' <= cell.start[0] <= c'9':
            value = value * 10 + (cell.start[0] - c'0')
            decimals -= fraction
        fraction |= cell.start[0] == c'.'
        cell.start += 1
    while decimals > 0:
        value *= 10
        decimals -= 1
    return value


@cython.final
cdef class Column:
    cdef Type kind
    cdef size_t rows
    cdef Pile valid, offsets, values
    cdef list parts

    def __cinit__(self, Type kind):
        self.kind = kind
        self.parts = [Column(PRICE), Column(INTEGER), Column(INTEGER)] if kind == LEVELS else []

    def __dealloc__(self):
        region_free(&self.valid.memory)
        region_free(&self.offsets.memory)
        region_free(&self.values.memory)

    cdef int add(self, Cell cell) except -1:
        cdef bint valid = cell.start < cell.end
        cdef uint64_t* number
        add_bit(&self.valid, self.rows, valid)
        if self.kind == FLAG:
            add_bit(&self.values, self.rows, valid and cell.start[0] == c't')
        elif self.kind == INTEGER:
            (<uint64_t*>pile_add(&self.values, 8))[0] = digits_of(cell, 0)
        elif self.kind in (PRICE, FINE_PRICE):
            number = <uint64_t*>pile_add(&self.values, 16)
            number[0], number[1] = digits_of(cell, 4 if self.kind == PRICE else 8), 0
            if valid and cell.start[1] == c'-':
                number[0], number[1] = -number[0], <int64_t>-1
        else:
            self.add_offset()
            if valid and self.kind == TEXT:
                self.add_text(cell)
            elif valid:
                self.add_levels(cell)
        self.rows += 1
        return 0

    cdef int add_offset(self) except -1:
        cdef size_t offset = (<Column>self.parts[0]).rows if self.kind == LEVELS else self.values.used
        if offset >> 31:
            raise OverflowError("too much for one row group")
        (<int32_t*>pile_add(&self.offsets, 4))[0] = offset
        return 0

    cdef int add_text(self, Cell cell) except -1:
        cdef bytes text
        cdef const char* start = cell.start + 1
        cdef size_t size = max(cell.end - cell.start - 2, 0)
        if memchr(start, c'\\', size) != NULL:
            text = text_of(cell).encode("utf-8", "replace")
            start, size = text, len(text)
        return commit(&self.values, put_bytes(room(&self.values, size + 1), start, size))

    cdef int add_levels(self, Cell cell) except -1:
        cdef const char* at = cell.start
        cdef const char* end
        cdef size_t count = 0
        while at < cell.end:
            if at[0] in b'[],}':
                at += 1
            else:
                end = value_end(at, cell.end)
                (<Column>self.parts[count % 3]).add(cell_at(at, end))
                at, count = end, count + 1
        return 0

    cdef tuple taken(self):
        cdef Column part
        buffers = [take(&self.valid)]
        if self.kind in (TEXT, LEVELS):
            self.add_offset()
            buffers.append(take(&self.offsets))
        if self.kind != LEVELS:
            buffers.append(take(&self.values))
        rows, self.rows = self.rows, 0
        return rows, buffers, [part.taken() for part in self.parts]


@cython.final
cdef class ArrowColumns(Table):
    cdef list columns

    def __cinit__(self, columns):
        self.columns = [Column(self.types[column]) for column in range(self.count)]

    cdef int add_row(self) except -1:
        cdef int column
        for column in range(self.count):
            (<Column>self.columns[column]).add(self.cells[column])
        return 0

    def take(self):
        cdef Column column
        return [column.taken() for column in self.columns]
