"""Cuts the encoder's JSON Lines, and text of a fixed width, into the buffers of columns. It reads no other JSON."""

cimport cython
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.stdint cimport int32_t, uint8_t, uint64_t
from libc.string cimport memchr, memcmp, memcpy

from ittod.book.memory.region cimport region_free
from ittod.book.model cimport ByteBuffer, buffer_add
from ittod.output.text cimport commit, put_bytes, room, take

import json

cdef extern from *:
    unsigned leading_zeros "__builtin_clzll" (uint64_t word) noexcept nogil

cdef uint64_t NOT_PADDING = 0xDFDFDFDFDFDFDFDFULL  # Only a blank and a zero byte have none of these bits.
cdef uint64_t NOT_ASCII = 0x8080808080808080ULL

cdef enum Kind:
    TEXT, NUMBER, FLAG, LEVELS

# Each kind of column, with the decimal places that its numbers are counted in.
_KINDS = {
    "text": (TEXT, 0), "flag": (FLAG, 0), "levels": (LEVELS, 0), "integer": (NUMBER, 0), "signed": (NUMBER, 0),
    "price": (NUMBER, 4), "fine_price": (NUMBER, 8), "fine_strike": (NUMBER, 8),
}

cdef enum:
    MOST_COLUMNS = 256
    WORD = 8

cdef struct Cell:  # A null is empty.
    const char* start
    const char* end


cdef inline uint8_t* put_any_text(uint8_t* end, const uint8_t* cell, size_t width) noexcept nogil:
    cdef size_t at, length = width
    while length and cell[length - 1] in b' \0':
        length -= 1
    for at in range(length):
        if cell[at] < 0x80:
            end[0] = cell[at]
            end += 1
        else:
            end[0] = 0xC0 | cell[at] >> 6
            end[1] = 0x80 | cell[at] & 0x3F
            end += 2
    return end


cdef inline uint8_t* put_wide_text(uint8_t* end, const uint8_t* cell, size_t width) noexcept nogil:
    """For a cell of a word or more. It goes a word at a time, since branches on the length would be mispredicted."""
    cdef uint64_t word, letters, bits = 0
    cdef size_t index, at, length = 0
    for index in range((width + WORD - 1) // WORD):
        at = min(index * WORD, width - WORD)  # The last word overlaps the one before it.
        memcpy(&word, cell + at, WORD)
        memcpy(end + at, &word, WORD)
        bits |= word
        letters = word & NOT_PADDING
        length = at + WORD - leading_zeros(letters) // 8 if letters else length
    return put_any_text(end, cell, width) if bits & NOT_ASCII else end + length


def cut_texts(const uint8_t[:, :] padded not None):
    cdef size_t row, count = padded.shape[0], width = padded.shape[1]
    if count and width > 1 and padded.strides[1] != 1:
        raise ValueError("the bytes of a cell must lie together")
    cdef bytes offsets = PyBytes_FromStringAndSize(NULL, 4 * (count + 1))
    cdef bytes text = PyBytes_FromStringAndSize(NULL, 2 * count * width)
    cdef int32_t* ends = <int32_t*>PyBytes_AS_STRING(offsets)
    cdef uint8_t* start = <uint8_t*>PyBytes_AS_STRING(text)
    cdef uint8_t* end = start
    ends[0] = 0
    for row in range(count):
        if width >= WORD:
            end = put_wide_text(end, &padded[row, 0], width)
        else:
            end = put_any_text(end, &padded[row, 0], width)
        ends[row + 1] = end - start
    return offsets, text[:end - start]


cdef inline const char* value_end(const char* at, const char* end) noexcept:
    cdef int depth = 0
    if at[0] == c'"':
        at += 1
        while at < end and at[0] != c'"':
            at += 2 if at[0] == c'\\' else 1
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


cdef inline uint64_t number_of(Cell cell, int decimals) noexcept:
    """With `decimals` places. A negative number comes in two's complement."""
    cdef uint64_t value = 0
    cdef bint fraction = False, negative = False
    while cell.start < cell.end:
        if c'0' <= cell.start[0] <= c'9':
            value = value * 10 + (cell.start[0] - c'0')
            decimals -= fraction
        fraction |= cell.start[0] == c'.'
        negative |= cell.start[0] == c'-'
        cell.start += 1
    while decimals > 0:
        value *= 10
        decimals -= 1
    return -value if negative else value


@cython.final
cdef class Builder:
    """The buffers of one column."""

    cdef Kind kind
    cdef int decimals
    cdef ByteBuffer valid, values, text
    cdef list parts

    def __cinit__(self, str kind):
        self.kind, self.decimals = _KINDS[kind]
        self.parts = [Builder("price"), Builder("integer"), Builder("integer")] if self.kind == LEVELS else []

    def __dealloc__(self):
        region_free(&self.valid.memory)
        region_free(&self.values.memory)
        region_free(&self.text.memory)

    cdef int add(self, Cell cell) except -1:
        cdef bint valid = cell.start < cell.end
        (<uint8_t*>buffer_add(&self.valid, 1))[0] = valid
        if self.kind == FLAG:
            (<uint8_t*>buffer_add(&self.values, 1))[0] = valid and cell.start[0] == c't'
        elif self.kind == NUMBER:
            (<uint64_t*>buffer_add(&self.values, 8))[0] = number_of(cell, self.decimals)
        else:
            self.add_offset()
            if valid and self.kind == TEXT:
                self.add_text(cell)
            elif valid:
                self.add_levels(cell)
        return 0

    cdef int add_offset(self) except -1:
        cdef size_t offset = (<Builder>self.parts[0]).valid.used if self.kind == LEVELS else self.text.used
        if offset >> 31:
            raise OverflowError("too much for one batch")
        (<int32_t*>buffer_add(&self.values, 4))[0] = offset
        return 0

    cdef int add_text(self, Cell cell) except -1:
        cdef bytes unescaped
        cdef const char* start = cell.start + 1
        cdef size_t size = max(cell.end - cell.start - 2, 0)
        if memchr(start, c'\\', size) != NULL:
            unescaped = json.loads(cell.start[:cell.end - cell.start]).encode("utf-8", "replace")
            start = unescaped
            size = len(unescaped)
        return commit(&self.text, put_bytes(room(&self.text, size + 1), start, size))

    cdef int add_levels(self, Cell cell) except -1:
        cdef const char* at = cell.start
        cdef const char* end
        cdef size_t count = 0
        while at < cell.end:
            if at[0] in b'[],}':
                at += 1
                continue
            end = value_end(at, cell.end)
            (<Builder>self.parts[count % 3]).add(cell_at(at, end))
            at = end
            count += 1
        return 0

    cdef tuple taken(self):
        cdef Builder part
        if self.kind in (TEXT, LEVELS):
            self.add_offset()
        return take(&self.values), take(&self.valid), take(&self.text), [part.taken() for part in self.parts]


@cython.final
cdef class LineCutter:
    cdef list names  # keeps the bytes that `keys` point to
    cdef list builders
    cdef int count
    cdef Cell keys[MOST_COLUMNS]
    cdef Cell cells[MOST_COLUMNS]

    def __cinit__(self, kinds):
        cdef bytes name
        if len(kinds) > MOST_COLUMNS:
            raise ValueError("too many columns")
        self.names = [f'"{key}":'.encode() for key in kinds]
        self.builders = [Builder(kind) for kind in kinds.values()]
        for name in self.names:
            self.keys[self.count].start = name
            self.keys[self.count].end = <const char*>name + len(name)
            self.count += 1

    def cut(self, bytes lines not None):
        cdef const char* at = lines
        cdef const char* end = at + len(lines)
        cdef Builder builder
        cdef int column
        while at < end:
            at = self.read_line(at, end)
            for column in range(self.count):
                (<Builder>self.builders[column]).add(self.cells[column])
        return [builder.taken() for builder in self.builders]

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
