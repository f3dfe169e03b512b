# Brings into the cache what the next few messages will need, while earlier ones are applied.
#
# The books are far larger than the cache, and each message follows a chain: its bucket in the index, its side, its
# instrument and its levels. Each stage here asks for one link, and reads only what the stage before it asked for.
# The stages must alternate with applying messages, because a processor drops prefetches that come in a burst.
# What they find is only a guess, since the messages in between can change it.

from libc.stdint cimport uint32_t

from ittod.book cimport layout, model
from ittod.book.apply.op cimport Half, Op, is_quote, read_fields
from ittod.book.layout cimport has
from ittod.book.memory.hints cimport likely, prefetch
from ittod.book.memory.index cimport index_guess, index_prefetch
from ittod.book.model cimport Instrument, Level, State, instrument_at, is_passed_over, side_at
from ittod.book.parts.instruments cimport find_by_id, prefetch_id
from ittod.book.parts.levels cimport block_of


cdef enum:
    STAGE = 3  # messages from one stage to the next
    LEAD = 4 * STAGE  # messages from the first stage to being applied
    LINE = 4  # levels in a cache line
    NEAR = 8 * LINE  # the best levels of a deep book that are fetched


cdef inline void prefetch_side(const State* s, uint32_t number) noexcept nogil:
    prefetch(&side_at(s, number).ref)
    prefetch(&side_at(s, number).priority)  # A record can lie across two cache lines.


cdef inline void prefetch_four_lines(const Level* first) noexcept nogil:
    prefetch(first)
    prefetch(first + LINE)
    prefetch(first + 2 * LINE)
    prefetch(first + 3 * LINE)


cdef inline void fetch_buckets(const State* s, Op* op) noexcept nogil:
    read_fields(op)
    prefetch_id(s, op.id)
    index_prefetch(&s.by_ref, op.halves[0].ref)
    if has(op.shape, layout.NEW_REF):
        index_prefetch(&s.by_ref, op.halves[0].new_ref)
    if is_quote(op):
        index_prefetch(&s.by_ref, op.halves[1].ref)
        index_prefetch(&s.by_ref, op.halves[1].new_ref)


cdef inline void fetch_side(const State* s, Half* half) noexcept nogil:
    half.likely_side = index_guess(&s.by_ref, half.ref)
    prefetch_side(s, half.likely_side)


cdef inline void fetch_sides(const State* s, Op* op) noexcept nogil:
    fetch_side(s, &op.halves[0])
    if is_quote(op):
        fetch_side(s, &op.halves[1])


cdef inline void fetch_owner(const State* s, Op* op) noexcept nogil:
    # Whichever of the two the message does not name is 0.
    op.likely_owner = max(find_by_id(s, op.id), side_at(s, op.halves[0].likely_side).instrument)
    prefetch(instrument_at(s, op.likely_owner))


cdef inline void fetch_levels(const State* s, const Op* op) noexcept nogil:
    cdef const Instrument* instrument = instrument_at(s, op.likely_owner)
    cdef const Level* block = block_of(s, instrument)
    cdef uint32_t side = op.halves[0].likely_side
    prefetch_side(s, instrument.spare_side * (side == 0))  # for an add
    if is_passed_over(instrument):
        return
    cdef size_t last = (1U << instrument.order) - 1
    if last < 4 * LINE:  # A small block is fetched whole. In the smallest, the lines repeat.
        prefetch(block)
        prefetch(block + (LINE & last))
        prefetch(block + (2 * LINE & last))
        prefetch(block + (3 * LINE & last))
        return
    # Arithmetic chooses between bids and asks, since a branch would be mispredicted half the time.
    cdef bint sell = (side_at(s, side).flags & model.SELL) | (op.side_letter == c'S')
    cdef Py_ssize_t near_bids = <Py_ssize_t>instrument.counts[0] - NEAR + LINE - 1
    cdef Py_ssize_t near_asks = last + 1 - instrument.counts[1]
    cdef const Level* near = block + near_bids + (near_asks - near_bids) * sell
    prefetch_four_lines(near)
    prefetch_four_lines(near + 4 * LINE)


cdef inline void look_ahead(const State* s, Op* ops, size_t count, size_t turn) noexcept nogil:
    """In turn `n`, message `n` enters the first stage and message `n - LEAD` is then ready to be applied."""
    if likely(LEAD <= turn < count):  # Every stage has a message.
        fetch_buckets(s, &ops[turn])
        fetch_sides(s, &ops[turn - STAGE])
        fetch_owner(s, &ops[turn - 2 * STAGE])
        fetch_levels(s, &ops[turn - 3 * STAGE])
        return
    # Before a stage's first turn, the subtraction wraps round to a huge number.
    if turn < count:
        fetch_buckets(s, &ops[turn])
    if turn - STAGE < count:
        fetch_sides(s, &ops[turn - STAGE])
    if turn - 2 * STAGE < count:
        fetch_owner(s, &ops[turn - 2 * STAGE])
    if turn - 3 * STAGE < count:
        fetch_levels(s, &ops[turn - 3 * STAGE])
