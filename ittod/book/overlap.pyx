"""What two sets of books have in common, and which underlyings they list."""

from libc.stdint cimport uint32_t, uint64_t
from libc.string cimport memcmp

from ittod.book.books cimport Books
from ittod.book.model cimport SELL, SYMBOL, Instrument, Level, Side, State, details_at, instrument_at, side_at
from ittod.book.parts.instruments cimport find_instrument
from ittod.book.parts.levels cimport best_level
from ittod.book.parts.sides cimport find_side, first_side, next_side
from ittod.book.parts.underlyings cimport underlying_of

cdef enum:
    MOST_TRIED = 1000


def share_an_instrument(Books some not None, Books others not None):
    cdef uint32_t number
    for number in range(1, min(some.s.instrument_count, <uint32_t>MOST_TRIED) + 1):
        if find_instrument(&others.s, instrument_at(&some.s, number).key):
            return True
    return False


cdef bint has_side(const State* s, uint32_t owner, const Side* wanted) noexcept:
    """References are left out, since on one feed they depend on a base that came in an earlier message."""
    cdef const Side* side
    cdef uint32_t number = first_side(s, owner)
    while number:
        side = side_at(s, number)
        if side.price == wanted.price and side.size == wanted.size and side.flags & SELL == wanted.flags & SELL:
            return True
        number = next_side(s, number)
    return False


cdef bint has_best(const State* s, const Instrument* instrument, bint sell, const Level* wanted) noexcept:
    if not instrument.counts[sell]:
        return False
    cdef const Level* level = best_level(s, instrument, sell)
    return level.price == wanted.price and level.size == wanted.size


def sides_held(Books recent not None, Books snapshot not None):
    cdef const State* ours = &recent.s
    cdef const State* theirs = &snapshot.s
    cdef const Instrument* instrument
    cdef uint32_t number, twin, side
    cdef int sell
    cdef size_t held = 0
    for number in range(1, ours.instrument_count + 1):
        instrument = instrument_at(ours, number)
        twin = find_instrument(theirs, instrument.key)
        if twin and details_at(ours, number).directory and details_at(theirs, twin).directory:
            if memcmp(instrument.symbol, instrument_at(theirs, twin).symbol, SYMBOL):
                return None
        if recent.layout.top:
            for sell in range(2):
                if instrument.counts[sell]:
                    if not twin or not has_best(theirs, instrument_at(theirs, twin), sell,
                                                best_level(ours, instrument, sell)):
                        return None
                    held += 1
            continue
        side = first_side(ours, number)
        while side:
            if side_at(ours, side).size:
                if not twin or not has_side(theirs, twin, side_at(ours, side)):
                    return None
                held += 1
            side = next_side(ours, side)
    return held


def size_of_side(Books books not None, uint64_t reference):
    cdef uint32_t number = find_side(&books.s, reference)
    return side_at(&books.s, number).size if number else 0


def underlyings(Books books not None, uint32_t first, uint32_t end):
    cdef uint32_t number
    names = set()
    for number in range(first + 1, min(end, books.s.instrument_count) + 1):
        if details_at(&books.s, number).directory:
            names.add(underlying_of(books, number))
    return {name.decode("latin-1").replace(" ", "").upper() for name in names}
