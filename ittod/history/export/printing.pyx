"""Prints the buffers of columns as lines of text, for CSV and JSON Lines."""

from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from cpython.conversion cimport PyOS_double_to_string
from cpython.mem cimport PyMem_Free, PyMem_Malloc
from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t
from libc.string cimport memchr, memset
from libc.time cimport gmtime_r, strftime, time_t, tm

from ittod.book.memory.region cimport region_free
from ittod.book.model cimport ByteBuffer
from ittod.book.parts.names cimport fill_digits
from ittod.output.text cimport commit, put, put_bytes, put_number, room, take

import string

cpdef enum Style:
    TEXT, FLAG, UNSIGNED, SIGNED, REAL, TIME

cdef enum:
    VALUE_ROOM = 64  # enough for any value but text, with its quotes

cdef bint TAME[256]
TAME[:] = [chr(byte) in string.ascii_letters + string.digits + "_#. -" for byte in range(256)]

cdef struct Field:
    Style style
    const char* before
    size_t before_size
    const char* values
    const uint8_t* valid  # NULL if there are no nulls
    const uint8_t* text
    int decimals
    int least_decimals
    uint64_t unit
    bint quoted
    time_t second  # the latest that was printed, as it stands in `clock`
    char clock[VALUE_ROOM]


cdef inline bint is_tame(const uint8_t* text, size_t size) noexcept:
    """Whether it needs no escapes, and no spreadsheet could run it."""
    cdef size_t at
    for at in range(size):
        if not TAME[text[at]]:
            return False
    return not size or text[0] not in b' -'


cdef inline char* put_scaled(char* at, uint64_t value, const Field* field) noexcept:
    cdef int decimals = field.decimals
    if field.style == SIGNED and <int64_t>value < 0:
        at = put(at, b'-')
        value = -value
    if not decimals:
        return put_number(at, value)
    at = put(put_number(at, value // field.unit), b'.')
    fill_digits(at, decimals, value % field.unit)
    while decimals > field.least_decimals and at[decimals - 1] == c'0':
        decimals -= 1
    return at + decimals


cdef inline char* put_time(char* at, uint64_t nanoseconds, Field* field) noexcept:
    cdef time_t second = nanoseconds // 1000000000
    cdef tm parts
    if second != field.second:
        field.second = second
        strftime(field.clock, VALUE_ROOM, b"%Y-%m-%dT%H:%M:%S.", gmtime_r(&second, &parts))
    at = put(at, field.clock)
    fill_digits(at, 9, nanoseconds % 1000000000)
    return put(at + 9, b'Z')


cdef inline char* put_real(char* at, double value) except NULL:
    cdef char* shortest = PyOS_double_to_string(value, c'r', 0, 2, NULL)  # 2 keeps ".0" on a whole number.
    at = put(at, shortest)
    PyMem_Free(shortest)
    return at


cdef inline int print_value(ByteBuffer* out, Field* field, size_t row, object escape) except -1:
    cdef const int32_t* offsets = <const int32_t*>field.values + row
    cdef const uint8_t* text = NULL
    cdef size_t size = 0
    cdef bytes escaped
    if field.style == TEXT:
        text = field.text + offsets[0]
        size = offsets[1] - offsets[0]
        if not is_tame(text, size):
            escaped = escape(text[:size].decode())
            return commit(out, put_bytes(room(out, len(escaped) + 1), <const char*>escaped, len(escaped)))
    cdef char* at = room(out, size + VALUE_ROOM)
    if field.quoted:
        at = put(at, b'"')
    if field.style == TEXT:
        at = put_bytes(at, text, size)
    elif field.style == FLAG:
        at = put(at, b'true') if field.values[row] else put(at, b'false')
    elif field.style == REAL:
        at = put_real(at, (<const double*>field.values)[row])
    elif field.style == TIME:
        at = put_time(at, (<const uint64_t*>field.values)[row], field)
    else:
        at = put_scaled(at, (<const uint64_t*>field.values)[row], field)
    if field.quoted:
        at = put(at, b'"')
    return commit(out, at)


cdef int read_field(Field* field, object given, size_t rows) except -1:
    cdef bytes before = given.before, values = given.values, valid = given.valid, text = given.text
    cdef const int32_t* offsets = <const int32_t*><const char*>values
    cdef size_t row
    field.style = given.style
    cdef size_t wanted = 4 * (rows + 1) if field.style == TEXT else rows if field.style == FLAG else 8 * rows
    if <size_t>len(values) != wanted or <size_t>len(valid) not in (0, rows) or not 0 <= given.decimals <= 18:
        raise ValueError("a column's buffers do not fit its rows")
    if field.style == TEXT:
        for row in range(rows):
            if not 0 <= offsets[row] <= offsets[row + 1] <= len(text):
                raise ValueError("a column's offsets lie outside its text")
    field.before = before
    field.before_size = len(before)
    field.values = values
    field.valid = <const uint8_t*>valid if valid else NULL
    field.text = text
    field.decimals = given.decimals
    field.least_decimals = max(given.least_decimals, 1)
    field.unit = int("1" + "0" * field.decimals)
    field.quoted = given.quoted
    field.second = -1
    return 0


def print_lines(list printed not None, size_t rows, bytes null not None, bytes line_end not None, escape):
    cdef size_t row, column, columns = len(printed)
    cdef Field* fields = <Field*>PyMem_Malloc(columns * sizeof(Field))
    cdef Field* field
    cdef ByteBuffer out
    if fields == NULL:
        raise MemoryError()
    memset(&out, 0, sizeof(ByteBuffer))
    try:
        for column in range(columns):
            read_field(fields + column, printed[column], rows)
        for row in range(rows):
            for column in range(columns):
                field = fields + column
                commit(&out, put_bytes(room(&out, field.before_size + 1), field.before, field.before_size))
                if field.valid == NULL or field.valid[row]:
                    print_value(&out, field, row, escape)
                else:
                    commit(&out, put_bytes(room(&out, len(null) + 1), <const char*>null, len(null)))
            commit(&out, put_bytes(room(&out, len(line_end) + 1), <const char*>line_end, len(line_end)))
        return take(&out)
    finally:
        PyMem_Free(fields)
        region_free(&out.memory)


cdef size_t count_lines(const char* at, const char* end) noexcept:
    cdef size_t count = 0
    while at < end:
        at = <const char*>memchr(at, c'\n', end - at) + 1
        count += 1
    return count


def with_last_key(bytes lines not None, bytes key not None):
    if lines and not lines.endswith(b"\n"):
        raise ValueError("the last line has no end")
    cdef const char* line = lines
    cdef const char* end = line + len(lines)
    cdef const char* line_end
    cdef bytes longer = PyBytes_FromStringAndSize(NULL, len(lines) + count_lines(line, end) * len(key))
    cdef char* at = PyBytes_AS_STRING(longer)
    while line < end:
        line_end = <const char*>memchr(line, c'\n', end - line)
        if line_end == line:
            raise ValueError("a line is empty")
        at = put_bytes(at, line, line_end - 1 - line)
        at = put_bytes(put_bytes(at, <const char*>key, len(key)), line_end - 1, 2)
        line = line_end + 1
    return longer
