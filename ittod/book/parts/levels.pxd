# An instrument's price levels, in one block: bids from its start and asks from its end, with the best of each
# facing the gap between them. Most changes are near the best price, so they move few levels however deep the book.
# A level's rank is the number of better ones on its side.

from libc.stdint cimport int64_t, uint32_t
from libc.string cimport memcpy, memmove, memset

from ittod.book.memory.blocks cimport return_block, take_block
from ittod.book.memory.hints cimport rarely, unlikely
from ittod.book.model cimport (
    SMALLEST_ORDER,
    Instrument,
    Level,
    State,
    Top,
    highest_word,
    level_adjust,
    level_start,
    level_word,
    lowest_word,
)


cdef enum:
    STRIDE = 8  # A search from the best level passes over this many at a time,
    FAR = 64  # until it has passed this many. It bisects the rest.


cdef inline Level* block_of(const State* s, const Instrument* instrument) noexcept nogil:
    return <Level*>s.levels.data + instrument.levels


cdef inline Top* top_of(const State* s, const Instrument* instrument) noexcept nogil:
    return <Top*>(block_of(s, instrument) + 1)


cdef inline Level* best_level(const State* s, const Instrument* instrument, bint sell) noexcept nogil:
    """Worse asks follow it, and worse bids come before it."""
    if sell:
        return block_of(s, instrument) + ((1U << instrument.order) - instrument.counts[1])
    return block_of(s, instrument) + instrument.counts[0] - 1


cdef inline int grow_block(State* s, Instrument* instrument) except -1 nogil:
    cdef int order = instrument.order + 1 if instrument.order else SMALLEST_ORDER
    cdef uint32_t place = take_block(s, order)
    cdef Level* block = <Level*>s.levels.data + place
    cdef uint32_t bids = instrument.counts[0], asks = instrument.counts[1]
    if instrument.order:
        memcpy(block, block_of(s, instrument), bids * sizeof(Level))
        memcpy(block + ((1U << order) - asks), best_level(s, instrument, True), asks * sizeof(Level))
        return_block(s, instrument.levels, instrument.order)
    else:
        memset(block, 0, sizeof(Level) << SMALLEST_ORDER)
    instrument.levels = place
    instrument.order = order
    return 0


cdef inline Level* ranked(Level* best, bint sell, int64_t rank) noexcept nogil:
    return best + rank if sell else best - rank


cdef inline bint is_better(const Level* level, bint sell, int64_t price) noexcept nogil:
    return level_word(level) < lowest_word(price) if sell else level_word(level) > highest_word(price)


cdef inline int64_t bisect_levels(Level* best, bint sell, int64_t low, int64_t high, int64_t price) noexcept nogil:
    cdef int64_t middle
    while low < high:
        middle = (low + high) >> 1
        if is_better(ranked(best, sell, middle), sell, price):
            low = middle + 1
        else:
            high = middle
    return low


cdef inline int64_t rank_of(Level* best, bint sell, int64_t count, int64_t price) noexcept nogil:
    """How many of `count` levels are better than `price`."""
    cdef int64_t rank = 0
    while rank + STRIDE <= count and is_better(ranked(best, sell, rank + STRIDE - 1), sell, price):
        rank += STRIDE
        if unlikely(rank == FAR):
            return bisect_levels(best, sell, FAR, count, price)
    while rank < count and is_better(ranked(best, sell, rank), sell, price):
        rank += 1
    return rank


cdef inline void shift_levels(Level* best, bint sell, int64_t count, int64_t places) noexcept nogil:
    """Moves the best `count` levels so many places away from the gap."""
    cdef Level* first = best if sell else best - count + 1
    if count == 1:
        ranked(best, sell, places)[0] = best[0]
    elif count:
        memmove(ranked(first, sell, places), first, count * sizeof(Level))


cdef inline int64_t level_add(State* s, Instrument* instrument, bint sell, int64_t price,
                              uint32_t size) except -1 nogil:
    """Shows a side at `price`, and returns that level's rank."""
    cdef Level* best = best_level(s, instrument, sell)
    cdef int64_t rank = rank_of(best, sell, instrument.counts[sell], price)
    cdef Level* level = ranked(best, sell, rank)
    if rank < instrument.counts[sell] and level.price == price:
        level_adjust(level, 1, size)
        return rank
    if rarely(not instrument.order or instrument.counts[0] + instrument.counts[1] == 1U << instrument.order):
        grow_block(s, instrument)
        best = best_level(s, instrument, sell)
    shift_levels(best, sell, rank, -1)
    level_start(ranked(best, sell, rank - 1), price, size)
    instrument.counts[sell] += 1
    return rank


cdef inline int64_t level_resize(State* s, Instrument* instrument, bint sell, int64_t price, uint32_t was,
                                 uint32_t now) noexcept nogil:
    """Changes the size of a side that shows at `price`, and returns that level's rank. At zero it leaves the level."""
    cdef Level* best = best_level(s, instrument, sell)
    cdef int64_t rank = rank_of(best, sell, instrument.counts[sell], price)
    cdef Level* level = ranked(best, sell, rank)
    if now:
        level_adjust(level, 0, <int64_t>now - was)
    elif level.count > 1:
        level_adjust(level, -1, -<int64_t>was)
    else:
        shift_levels(best, sell, rank, 1)
        instrument.counts[sell] -= 1
    return rank
