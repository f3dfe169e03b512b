# The pool that instruments take their blocks of levels from. A block holds 2**order levels and is aligned to its size.
#
# This is a buddy allocator: two free halves of a block are joined again. Books grow together as the market opens, so
# without that, all the small blocks that they leave behind would lie unused for the rest of the day.

from libc.stdint cimport uint8_t, uint32_t

from ittod.book.memory.region cimport region_fit
from ittod.book.model cimport LARGEST_ORDER, SMALLEST_ORDER, Level, State


cdef extern from * nogil:
    int trailing_zeros "__builtin_ctz" (unsigned value) noexcept nogil


cdef struct FreeBlock:  # A free block is in the list of those of its order. Place 0 is none.
    uint32_t previous
    uint32_t next


cdef inline FreeBlock* free_block_at(const State* s, uint32_t place) noexcept nogil:
    return <FreeBlock*>(<Level*>s.levels.data + place)


cdef inline uint8_t* free_order_at(const State* s, uint32_t place) noexcept nogil:
    """The order of the free block that starts there, or 0 if none does."""
    return <uint8_t*>s.free_orders.data + (place >> SMALLEST_ORDER)


cdef inline void list_block(State* s, uint32_t place, int order) noexcept nogil:
    cdef uint32_t first = s.free_blocks[order]
    free_block_at(s, place)[0] = FreeBlock(0, first)
    if first:
        free_block_at(s, first).previous = place
    s.free_blocks[order] = place
    free_order_at(s, place)[0] = order


cdef inline void unlist_block(State* s, uint32_t place, int order) noexcept nogil:
    cdef FreeBlock links = free_block_at(s, place)[0]
    if links.next:
        free_block_at(s, links.next).previous = links.previous
    if links.previous:
        free_block_at(s, links.previous).next = links.next
    else:
        s.free_blocks[order] = links.next
    free_order_at(s, place)[0] = 0


cdef inline void return_block(State* s, uint32_t place, int order) noexcept nogil:
    cdef uint32_t buddy = place ^ (1U << order)
    while buddy < s.level_count and free_order_at(s, buddy)[0] == order:
        unlist_block(s, buddy, order)
        place = min(place, buddy)
        order += 1
        buddy = place ^ (1U << order)
    list_block(s, place, order)


cdef inline int fit_pool(State* s, size_t levels) except -1 nogil:
    region_fit(&s.levels, levels * sizeof(Level))
    return region_fit(&s.free_orders, levels >> SMALLEST_ORDER)


cdef inline uint32_t extend_pool(State* s, int order) except 0 nogil:
    cdef size_t size = <size_t>1 << order
    cdef size_t place = (s.level_count + size - 1) // size * size
    cdef int padding
    if order > LARGEST_ORDER or place + size > 0xFFFFFFFFU:
        raise MemoryError()
    fit_pool(s, place + size)
    while s.level_count < place:
        padding = trailing_zeros(s.level_count)
        list_block(s, s.level_count, padding)
        s.level_count += 1U << padding
    s.level_count += size
    return place


cdef inline uint32_t take_block(State* s, int order) except 0 nogil:
    """The place of an unused block, which may hold anything. Pointers to levels do not survive this."""
    cdef int larger = order
    while larger <= LARGEST_ORDER and not s.free_blocks[larger]:
        larger += 1
    if larger > LARGEST_ORDER:
        return extend_pool(s, order)
    cdef uint32_t place = s.free_blocks[larger]
    unlist_block(s, place, larger)
    while larger > order:
        larger -= 1
        list_block(s, place + (1U << larger), larger)
    return place
