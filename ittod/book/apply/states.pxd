# Trading states, halts and restrictions, and the system events that concern every instrument.

from libc.stdint cimport uint8_t, uint32_t
from libc.string cimport memcpy, memset

from ittod.book cimport layout, model
from ittod.book.apply.auctions cimport end_opening_auction, void_imbalances
from ittod.book.layout cimport Layout, Shape, Slot, letter_at, text_at, text_length
from ittod.book.model cimport (
    Instrument,
    Restrictions,
    State,
    details_at,
    heap_add,
    heap_at,
    instrument_at,
    mark_book,
    tally,
)


cdef inline Restrictions* restrictions_of(State* s, uint32_t number) except NULL nogil:
    if not details_at(s, number).restrictions:
        details_at(s, number).restrictions = heap_add(s, sizeof(Restrictions))
    return <Restrictions*>heap_at(s, details_at(s, number).restrictions)


cdef inline int set_state(State* s, uint32_t number, const Shape* shape, const uint8_t* message,
                          Layout table) except -1 nogil:
    cdef uint8_t letter = letter_at(shape, message, layout.STATE) or c' '
    cdef const Slot* slot = &shape.slots[<int>layout.REASON]
    cdef Restrictions* restrictions
    if table.opens_by_state and letter == c'T':
        end_opening_auction(s, number, table)
    instrument_at(s, number).state = letter
    if table.states[letter] == NULL:
        tally(s, model.UNKNOWN_CODE)
    if slot.length:
        restrictions = restrictions_of(s, number)
        memset(restrictions.reason, 0, 4)
        memcpy(restrictions.reason, text_at(message, slot), min(text_length(message, slot), 4))
    return mark_book(s, number, 0)


cdef inline int set_open(State* s, uint32_t number, uint8_t letter, Layout table) except -1 nogil:
    if letter == c'Y':
        end_opening_auction(s, number, table)
    instrument_at(s, number).open = letter
    if letter not in b'YN':
        tally(s, model.UNKNOWN_CODE)
    return mark_book(s, number, 0)


cdef inline int set_reg_sho(State* s, uint32_t number, uint8_t letter) except -1 nogil:
    restrictions_of(s, number).reg_sho = letter
    return mark_book(s, number, 0)


cdef inline int set_operational_halt(State* s, uint32_t number, uint8_t market, uint8_t letter) except -1 nogil:
    """Every market's halts are kept, so that a checkpoint holds whichever market is set when it is loaded."""
    cdef Instrument* instrument = instrument_at(s, number)
    if not market or letter not in b'HT':
        return tally(s, model.UNKNOWN_CODE)
    if letter == c'H':
        instrument.halts |= market
    else:
        instrument.halts &= ~market
    return mark_book(s, number, 0) if market == s.market else 0


cdef inline int set_emergency(State* s, uint8_t letter) except -1 nogil:
    cdef uint32_t number
    if letter != s.emergency:
        s.emergency = letter
        for number in range(1, s.instrument_count + 1U):
            mark_book(s, number, 0)
    return 0


cdef inline int apply_system_event(State* s, uint8_t code, Layout table) except -1 nogil:
    cdef uint8_t effect = table.effects[code]
    if code in b'OSQMNLEC':  # From the start of messages to their end. Any other code is no phase of the day.
        s.market_event = code
    if effect == layout.HALT_ALL:
        return set_emergency(s, c'H')
    if effect == layout.QUOTE_ONLY:
        return set_emergency(s, c'Q')
    if effect == layout.RESUME_ALL:
        return set_emergency(s, 0)
    if effect == layout.VOID_IMBALANCES:
        return void_imbalances(s, table)
    return 0
