"""Whether two sets of books have any instrument in common."""

from libc.stdint cimport uint32_t

from ittod.book.books cimport Books
from ittod.book.model cimport instrument_at
from ittod.book.parts.instruments cimport find_instrument

cdef enum:
    MOST_TRIED = 1000


def share_an_instrument(Books some not None, Books others not None):
    cdef uint32_t number
    for number in range(1, min(some.s.instrument_count, <uint32_t>MOST_TRIED) + 1):
        if find_instrument(&others.s, instrument_at(&some.s, number).key):
            return True
    return False
