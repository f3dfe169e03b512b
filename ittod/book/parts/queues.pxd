# Puts the sides of an options snapshot in queue order. References rise with time, so the lower one is earlier.

from libc.stdint cimport UINT64_MAX, uint32_t, uint64_t
from libc.stdlib cimport qsort

from ittod.book.model cimport Instrument, ByteBuffer, Side, State, instrument_at, buffer_add, side_at
from ittod.book.parts.sides cimport first_side, next_side


cdef enum:
    UNSORTED = 128  # one of an instrument's marks, which lasts only while a piece of a snapshot is sorted


cdef struct Queued:
    uint64_t ref
    Side* side


cdef inline int by_reference(const void* one, const void* other) noexcept nogil:
    return -1 if (<const Queued*>one).ref < (<const Queued*>other).ref else 1


cdef inline bint is_in_order(const State* s, uint32_t number) noexcept:
    """A quick look, which passes when references and priorities both fall along the instrument's list."""
    cdef uint64_t ref = UINT64_MAX, priority = UINT64_MAX
    cdef uint32_t at = first_side(s, number)
    cdef const Side* side
    while at:
        side = side_at(s, at)
        if side.ref > ref or side.priority > priority:
            return False
        ref = side.ref
        priority = side.priority
        at = next_side(s, at)
    return True


cdef inline int sort_queues(State* s, uint32_t number, ByteBuffer* scratch) except -1:
    cdef uint32_t at = first_side(s, number)
    cdef size_t rank
    if is_in_order(s, number):
        return 0
    scratch.used = 0
    while at:
        (<Queued*>buffer_add(scratch, sizeof(Queued)))[0] = Queued(side_at(s, at).ref, side_at(s, at))
        at = next_side(s, at)
    cdef Queued* sides = <Queued*>scratch.memory.data
    cdef size_t count = scratch.used // sizeof(Queued)
    qsort(sides, count, sizeof(Queued), by_reference)
    for rank in range(1, count):
        if sides[rank].side.priority < sides[rank - 1].side.priority:
            break
    else:
        return 0  # They are in order already, as after a replay, and published priorities must not change.
    for rank in range(count):
        sides[rank].side.priority = rank + 1
    return 0


cdef inline int sort_loaded_queues(State* s, ByteBuffer* scratch) except -1:
    """Sorts the queues of each instrument that has gained a side while `loading`, once each."""
    cdef const uint32_t* owners = <const uint32_t*>s.loaded.memory.data
    cdef size_t at, count = s.loaded.used // 4
    cdef Instrument* instrument
    s.loaded.used = 0
    for at in range(count):
        instrument_at(s, owners[at]).marks |= UNSORTED
    for at in range(count):
        instrument = instrument_at(s, owners[at])
        if instrument.marks & UNSORTED:
            instrument.marks &= ~UNSORTED
            sort_queues(s, owners[at], scratch)
    return 0
