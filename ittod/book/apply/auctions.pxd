# When the auction of an instrument's latest imbalance is over.

from libc.stdint cimport uint8_t, uint32_t, uint64_t

from ittod.book cimport layout, model
from ittod.book.apply.op cimport Op, letter_in, number_in
from ittod.book.layout cimport Layout, letter_at, number_at
from ittod.book.model cimport State, StoredMessage, details_at, heap_at, mark
from ittod.book.parts.instruments cimport kept_message


cdef inline StoredMessage* imbalance_of(const State* s, uint32_t number) noexcept nogil:
    cdef uint32_t place = details_at(s, number).imbalance
    return <StoredMessage*>heap_at(s, place) if place else NULL


cdef inline uint8_t auction_of(const StoredMessage* kept, Layout table) noexcept nogil:
    return letter_at(table.shapes[kept_message(kept)[0]], kept_message(kept), layout.CROSS_TYPE)


cdef inline int end_auction(State* s, uint32_t number, StoredMessage* kept) noexcept nogil:
    if kept.ending == model.UNDER_WAY:
        kept.ending = model.OVER
        if s.repeats_ended_auctions:
            mark(s, number, model.IMBALANCES)
    return 0


cdef inline int end_auction_by_cross(State* s, const Op* op, uint32_t number, Layout table) noexcept nogil:
    cdef StoredMessage* kept = imbalance_of(s, number)
    if kept == NULL:
        return 0
    cdef uint64_t auction_id = number_at(table.shapes[kept_message(kept)[0]], kept_message(kept), layout.AUCTION_ID)
    cdef uint8_t auction = auction_of(kept, table)
    cdef uint8_t cross = letter_in(op, layout.CROSS_TYPE)
    if auction_id and number_in(op, layout.AUCTION_ID):
        return end_auction(s, number, kept) if auction_id == number_in(op, layout.AUCTION_ID) else 0
    # ITTO gives the cross of a reopening the letter of an opening.
    return end_auction(s, number, kept) if auction == cross or (auction == c'R' and cross == c'O') else 0


cdef inline int end_opening_auction(State* s, uint32_t number, Layout table) noexcept nogil:
    """An option can open with no cross."""
    cdef StoredMessage* kept = imbalance_of(s, number)
    return end_auction(s, number, kept) if kept != NULL and auction_of(kept, table) in b'OR' else 0


cdef inline int void_imbalances(State* s, Layout table) noexcept nogil:
    """The event is about the opening auction, so an imbalance of the closing auction stands."""
    cdef uint32_t number
    cdef StoredMessage* kept
    for number in range(1, s.instrument_count + 1U):
        kept = imbalance_of(s, number)
        if kept != NULL and kept.ending != model.VOID and auction_of(kept, table) != c'C':
            kept.ending = model.VOID
            kept.ts = s.ts
            mark(s, number, model.IMBALANCES)
    return 0
