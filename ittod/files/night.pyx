"""A session's clock that starts again at midnight is made to count on past 24:00."""

from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.stdint cimport uint8_t, uint64_t

from ittod.book cimport layout
from ittod.book.layout cimport Layout, Shape, Slot, block_length, is_readable, number_at

from ittod import dates
from ittod.book.layout import layout_of


def past_midnight(bytes body not None, feed, uint64_t latest_ts):
    cdef Layout table = layout_of(feed)
    cdef layout.Holds role = layout.SECOND if table.has_clock else layout.TIMESTAMP
    cdef uint64_t unit = dates.SECOND if table.has_clock else 1
    cdef uint64_t day = dates.DAY // unit, evening = dates.EVENING // unit, latest = latest_ts // unit, time
    cdef bytes carried = PyBytes_FromStringAndSize(body, len(body))
    cdef uint8_t* block = <uint8_t*>PyBytes_AS_STRING(carried)
    cdef const uint8_t* end = block + len(body)
    cdef const Shape* shape
    cdef const Slot* slot
    cdef size_t length, place
    while block < end:
        length = block_length(block, end)
        shape = table.shapes[block[2] if length else 0]
        slot = &shape.slots[<int>role]
        if slot.length and not shape.digits and is_readable(shape, block + 2, length):
            time = number_at(shape, block + 2, role)
            # Timestamps can be a little out of order, so the next day's may be up to an hour before the latest.
            if latest >= evening and time + day // 2 < latest <= time + day + day // 24:
                time += day
                for place in range(slot.length):
                    block[1 + slot.end - place] = time >> 8 * place
            latest = time
        block += 2 + length
    return carried
