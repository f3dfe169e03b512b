"""The exchange's timestamps, without the cost of books."""

cimport cython
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.stdint cimport uint8_t, uint64_t

from ittod.book cimport layout
from ittod.book.layout cimport Layout, Shape, advance_clock, block_length, has, is_readable, number_at
from ittod.transport.framing cimport Receipt

from ittod.book.layout import layout_of


@cython.final
cdef class ExchangeClock:
    cdef Layout layout
    cdef uint64_t clock
    cdef bint is_set

    def __cinit__(self, feed):
        self.layout = layout_of(feed)
        self.is_set = not self.layout.has_clock

    def times(self, bytes body not None, uint64_t seq):
        cdef const uint8_t* block = body
        cdef const uint8_t* end = block + len(body)
        cdef const Shape* shape
        cdef bytes times = PyBytes_FromStringAndSize(NULL, len(body) // 3 * sizeof(Receipt))  # Empty ones have none.
        cdef Receipt* receipts = <Receipt*>PyBytes_AS_STRING(times)
        cdef size_t length, used = 0
        while block < end:
            length = block_length(block, end)
            shape = self.layout.shapes[block[2] if length else 0]
            if shape.action not in (layout.UNKNOWN, layout.MARKER) and is_readable(shape, block + 2, length):
                if shape.action == layout.CLOCK:
                    self.clock = advance_clock(shape, block + 2, self.clock)
                    self.is_set |= has(shape, layout.SECOND)
                if self.is_set:
                    receipts[used] = Receipt(seq, self.clock + number_at(shape, block + 2, layout.TIMESTAMP))
                    used += 1
            block += 2 + length
            seq += 1
        return (<const char*>receipts)[:used * sizeof(Receipt)]
