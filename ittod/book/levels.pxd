# An instrument's price levels, in one block: bids from its start and asks from its end, with the best of each
# facing the gap between them. Most changes are near the best price, so they move few levels however deep the book.

from libc.stdint cimport int64_t, uint32_t
from libc.string cimport memcpy, memmove

from ittod.book.model cimport FAR, NEAR, Instrument, Level, State, Top, instrument_at, level_word, mark_book
from ittod.book.region cimport region_fit


cdef inline Level* block_of(const State* s, const Instrument* instrument) noexcept:
    return <Level*>s.levels.data + instrument.levels


cdef inline Top* top_of(const State* s, const Instrument* instrument) noexcept:
    return <Top*>(block_of(s, instrument) + 1)


cdef inline Level* best_level(const State* s, const Instrument* instrument, bint sell) noexcept:
    """Worse asks follow it, and worse bids come before it."""
    cdef int64_t ask = (1U << instrument.order) - instrument.counts[1], bid = <int64_t>instrument.counts[0] - 1
    return block_of(s, instrument) + (bid + ((ask - bid) & -<int64_t>sell))


cdef inline int grow_block(State* s, Instrument* instrument) except -1:
    cdef int order = instrument.order + 1 if instrument.order else 2
    cdef uint32_t place = s.free_levels[order]
    cdef uint32_t asks = instrument.counts[1]
    if place:
        s.free_levels[order] = (<Level*>s.levels.data)[place].size
    else:
        place = s.level_count
        if order > 30 or place > 0xFFFFFFFFU - (1U << order):
            raise MemoryError()
        region_fit(&s.levels, (<size_t>place + (1U << order) + NEAR) * sizeof(Level))
        s.level_count += 1U << order
    cdef Level* block = <Level*>s.levels.data + place
    if instrument.order:
        memcpy(block, block_of(s, instrument), instrument.counts[0] * sizeof(Level))
        memcpy(block + ((1U << order) - asks), best_level(s, instrument, True), asks * sizeof(Level))
        block_of(s, instrument).size = s.free_levels[instrument.order]
        s.free_levels[instrument.order] = instrument.levels
    instrument.levels = place
    instrument.order = order
    return 0


cdef inline int64_t rank_of(const Level* best, int64_t count, int64_t step, int64_t price) noexcept:
    """How many levels are better than `price`."""
    cdef int64_t rank = 0, left, half, at
    cdef int64_t flip = step >> 1, bound = ((price ^ flip) * (1LL << 28))
    while rank + NEAR < count and level_word(best + (rank + NEAR - 1) * step) ^ flip < bound:
        rank += NEAR
        if rank == FAR:
            left = count - FAR
            while left > NEAR:
                half = left >> 1
                rank += half & -<int64_t>(level_word(best + (rank + half - 1) * step) ^ flip < bound)
                left -= half
            break
    best += rank * step
    left = count - rank
    for at in range(NEAR):  # Counting spares a mispredicted branch. It may look into the region's margin.
        rank += (at < left) & (level_word(best + at * step) ^ flip < bound)
    return rank


cdef inline void shift_levels(Level* best, int64_t count, int64_t step, int64_t by) noexcept:
    """Moves the best `count` levels one place along the block."""
    cdef Level* first = best if step > 0 else best - count + 1
    if count == 1:
        first[by] = first[0]
    elif count:
        memmove(first + by, first, count * sizeof(Level))


cdef inline int level_add(State* s, uint32_t number, bint sell, int64_t price, uint32_t size) except -1:
    cdef Instrument* instrument = instrument_at(s, number)
    if not instrument.order:
        grow_block(s, instrument)
    cdef int64_t step = 2 * sell - 1
    cdef Level* best = best_level(s, instrument, sell)
    cdef int64_t rank = rank_of(best, instrument.counts[sell], step, price)
    cdef Level* level = best + rank * step
    if rank < instrument.counts[sell] and level.price == price:
        level.size += size
        level.count += 1
        return mark_book(s, number, rank)
    if instrument.counts[0] + instrument.counts[1] == 1U << instrument.order:
        grow_block(s, instrument)
        best = best_level(s, instrument, sell)
    shift_levels(best, rank, step, -step)
    level = best + (rank - 1) * step
    level.price = price
    level.count = 1
    level.size = size
    instrument.counts[sell] += 1
    return mark_book(s, number, rank)


cdef inline int level_resize(State* s, uint32_t number, bint sell, int64_t price, uint32_t was, uint32_t now) except -1:
    """Changes the size of one side that shows at `price`. At zero it leaves the level."""
    cdef Instrument* instrument = instrument_at(s, number)
    cdef int64_t step = 2 * sell - 1
    cdef Level* best = best_level(s, instrument, sell)
    cdef int64_t rank = rank_of(best, instrument.counts[sell], step, price)
    cdef Level* level = best + rank * step
    level.size = level.size - was + now
    if now == 0:
        level.count -= 1
        if level.count == 0:
            shift_levels(best, rank, step, step)
            instrument.counts[sell] -= 1
    return mark_book(s, number, rank)
