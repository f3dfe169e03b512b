# Passing over the instruments that no one is reading, and taking them up again.
#
# Their sides are still kept, so every fault is found at the same message as it would otherwise be, and their levels
# can be made again at any moment.

from libc.stdint cimport uint32_t

from ittod.book cimport model
from ittod.book.memory.blocks cimport return_block
from ittod.book.model cimport Instrument, Side, State, instrument_at, is_passed_over, side_at
from ittod.book.parts.levels cimport level_add
from ittod.book.parts.sides cimport first_side, next_side


cdef inline void pass_over(State* s, uint32_t number) noexcept nogil:
    cdef Instrument* instrument = instrument_at(s, number)
    if is_passed_over(instrument):
        return
    if instrument.order:
        return_block(s, instrument.levels, instrument.order)
    instrument.levels = model.PASSED_OVER
    instrument.order = 0
    instrument.counts[0] = instrument.counts[1] = 0
    s.passed_over += 1


cdef inline int take_up(State* s, uint32_t number) except -1 nogil:
    cdef Instrument* instrument = instrument_at(s, number)
    cdef const Side* side
    if not is_passed_over(instrument):
        return 0
    instrument.levels = 0
    s.passed_over -= 1
    cdef uint32_t at = first_side(s, number)
    while at:
        side = side_at(s, at)
        if side.size:
            level_add(s, instrument, side.flags & model.SELL, side.price, side.size)
        at = next_side(s, at)
    return 0
