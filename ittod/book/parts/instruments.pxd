# Finding, listing and renaming instruments.

from libc.stdint cimport uint8_t, uint32_t, uint64_t
from libc.string cimport memcmp, memcpy, memset

from ittod.book cimport layout, model
from ittod.book.layout cimport Shape, Slot, has, letter_at, number_at, text_at
from ittod.book.memory.hints cimport likely, prefetch
from ittod.book.memory.index cimport index_find, index_insert
from ittod.book.memory.region cimport region_fit
from ittod.book.model cimport (
    SYMBOL,
    Instrument,
    StoredMessage,
    Side,
    State,
    Terms,
    Top,
    details_at,
    heap_add,
    heap_at,
    instrument_at,
    mark,
    mark_book,
    side_at,
    tally,
)
from ittod.book.parts.levels cimport top_of
from ittod.book.parts.names cimport name_by_id, name_key, read_name
from ittod.book.parts.passing cimport pass_over, take_up
from ittod.book.parts.sides cimport first_side, move_side, next_side, report_side, terms_of


cdef enum:
    KEPT_HEADER = 11  # the bytes of a StoredMessage before its message
    SMALL_KEYS = 1 << 24  # Nasdaq's ids are below this, and are looked up in an array. Larger keys are hashed.


cdef inline uint32_t find_by_id(const State* s, uint64_t key) noexcept nogil:
    """0 if no instrument has that key, or if it is not small."""
    return (<uint32_t*>s.by_id.data)[key] if likely(key < s.by_id.size // 4) else 0


cdef inline void prefetch_id(const State* s, uint64_t key) noexcept nogil:
    prefetch(<const void*>(<size_t>s.by_id.data + 4 * key))


cdef inline uint32_t find_instrument(const State* s, uint64_t key) noexcept nogil:
    if key < SMALL_KEYS:
        return find_by_id(s, key)
    return index_find(&s.by_key, key, s.instruments.data, sizeof(Instrument))


cdef inline uint32_t new_instrument(State* s, uint64_t key, const char* symbol) except? 0 nogil:
    if s.instrument_count == model.MOST_INSTRUMENTS:
        return tally(s, model.INSTRUMENT_OVERFLOW)
    s.instrument_count += 1
    cdef Instrument* instrument = instrument_at(s, s.instrument_count)
    instrument.key = key
    instrument.ts = s.ts
    memcpy(instrument.symbol, symbol, SYMBOL)
    if s.passes_over_new:
        pass_over(s, s.instrument_count)
    if key < SMALL_KEYS:
        region_fit(&s.by_id, (key + 1) * 4)
        (<uint32_t*>s.by_id.data)[key] = s.instrument_count
    else:
        index_insert(&s.by_key, key, s.instrument_count)
    return s.instrument_count


cdef inline int tally_unreadable(State* s, const Shape* shape) noexcept nogil:
    """Counts a message that is skipped. It is a fault only if it could have changed a book."""
    if shape.action in (layout.HIDDEN_TRADE, layout.CROSS_TRADE, layout.TRADE_REPORT, layout.BREAK):
        s.lost_trade = True
    return tally(s, model.MALFORMED if shape.changes_books else model.MALFORMED_NOTICE)


cdef inline bint spells_another(const Instrument* instrument, const Shape* shape,
                                const uint8_t* message) noexcept nogil:
    """Whether the message has a ticker beside its locate, and that is not the ticker of the locate's stock."""
    cdef const Slot* slot = &shape.slots[<int>layout.TICKER]
    cdef uint64_t blanks = 0x2020202020202020, spelt, held
    if slot.length != 8 or shape.action in (layout.DIRECTORY, layout.NOTICE):
        return False
    memcpy(&spelt, text_at(message, slot), 8)
    memcpy(&held, instrument.symbol, 8)
    # The wire pads with blanks and a symbol with zero bytes. Setting the blank's bit makes the two alike.
    if spelt | blanks == held | blanks:
        return False
    return spelt | blanks != blanks and instrument.symbol[0] != c'#'


cdef inline uint32_t instrument_of(State* s, const Shape* shape, const uint8_t* message) except? 0 nogil:
    """The instrument that a message names, listed now if need be. A notice lists none."""
    cdef char symbol[SYMBOL]
    cdef uint64_t key = number_at(shape, message, layout.ID)
    cdef uint32_t number
    # No stock has locate 0. Files from which the locates were removed have it throughout, and go by ticker.
    if key or (has(shape, layout.ID) and not has(shape, layout.TICKER)):
        number = find_instrument(s, key)
        if number and spells_another(instrument_at(s, number), shape, message):
            return tally(s, model.TICKER_MISMATCH) if shape.changes_books else tally_unreadable(s, shape)
        if number:
            return number
        if not (has(shape, layout.TICKER) and read_name(shape, message, symbol)):
            name_by_id(key, symbol)
    elif read_name(shape, message, symbol):
        key = name_key(shape, message, symbol)
        while True:
            number = find_instrument(s, key)
            if not number:
                break
            if memcmp(instrument_at(s, number).symbol, symbol, SYMBOL) == 0:
                return number
            key += 1  # Another name has this hash.
    elif shape.action != layout.NOTICE:
        return tally_unreadable(s, shape)
    if shape.action == layout.NOTICE:
        return 0
    if shape.action != layout.DIRECTORY:
        tally(s, model.NO_DIRECTORY)
    number = new_instrument(s, key, symbol)
    if number:
        mark_book(s, number, 0)
    return number


cdef inline int keep_message(State* s, uint32_t* place, uint8_t layout_number, const Shape* shape,
                             const uint8_t* message, size_t length) except -1 nogil:
    """The fields that an older form lacks are kept as blanks."""
    if not place[0] or (<StoredMessage*>heap_at(s, place[0])).room < shape.length:
        place[0] = heap_add(s, KEPT_HEADER + shape.length)
        (<StoredMessage*>heap_at(s, place[0])).room = shape.length
    cdef StoredMessage* kept = <StoredMessage*>heap_at(s, place[0])
    kept.ts = s.ts
    kept.layout = layout_number
    kept.ending = model.UNDER_WAY
    memset(<char*>kept + KEPT_HEADER, c' ', shape.length)
    memcpy(<char*>kept + KEPT_HEADER, message, min(length, shape.length))
    return 0


cdef inline const uint8_t* kept_message(const StoredMessage* kept) noexcept nogil:
    return <const uint8_t*>kept + KEPT_HEADER


cdef inline int report_sides(State* s, uint32_t number, uint8_t kind) except -1 nogil:
    cdef uint32_t side = first_side(s, number) if s.listening & model.ORDERS else 0
    while side:
        report_side(s, side, kind, model.BY_DIRECTORY, terms_of(side_at(s, side)))
        side = next_side(s, side)
    return 0


cdef inline bint keeps_underlying(const StoredMessage* earlier, const Shape* shape, const uint8_t* message,
                                  uint8_t layout_number) noexcept nogil:
    """An earlier directory entry in another layout cannot be compared here, and counts as different."""
    cdef const Slot* slot = &shape.slots[<int>layout.UNDERLYING]
    if not slot.length:
        return True
    if earlier.layout != layout_number:
        return False
    return memcmp(text_at(kept_message(earlier), slot), text_at(message, slot), slot.length) == 0


cdef inline int name_instrument(State* s, uint32_t number, const Shape* shape, const uint8_t* message,
                                uint8_t layout_number, bint just_listed) except -1 nogil:
    cdef uint32_t earlier = details_at(s, number).directory
    cdef Instrument* instrument = instrument_at(s, number)
    cdef char symbol[SYMBOL]
    if not read_name(shape, message, symbol):
        name_by_id(instrument.key, symbol)
    cdef bint renamed = memcmp(instrument.symbol, symbol, SYMBOL)
    if not renamed and earlier and keeps_underlying(<StoredMessage*>heap_at(s, earlier), shape, message, layout_number):
        return mark(s, number, model.INSTRUMENTS)
    # A filter may only now cover this instrument, so it needs its levels, and all of it is told again.
    if not s.passes_over_new:
        take_up(s, number)
    report_sides(s, number, model.ORDER_DELETE)
    if s.router != NULL and not just_listed:
        s.before_relisting(s.router, number)
    if renamed and not just_listed:
        if not details_at(s, number).was:
            details_at(s, number).was = heap_add(s, SYMBOL)
        memcpy(heap_at(s, details_at(s, number).was), instrument.symbol, SYMBOL)
    memcpy(instrument.symbol, symbol, SYMBOL)
    report_sides(s, number, model.ORDER_ADD)
    mark(s, number, model.STATES)
    instrument.shallowest = 0
    if renamed or not earlier:
        instrument.ts = s.ts
    return 0


cdef inline int withdraw_quotes(State* s, uint32_t number, bint top) except -1 nogil:
    cdef Instrument* instrument = instrument_at(s, number)
    cdef uint32_t at = first_side(s, number)
    cdef Side* side
    cdef Terms former
    if top and instrument.order:
        instrument.counts[0] = instrument.counts[1] = 0
        memset(top_of(s, instrument), 0, sizeof(Top))
        mark_book(s, number, 0)
    while at:
        side = side_at(s, at)
        if side.flags & model.QUOTE and side.size:
            former = terms_of(side)
            move_side(s, side, side.price, 0)
            report_side(s, at, model.ORDER_CHANGE, model.BY_DIRECTORY, former)
        at = next_side(s, at)
    return 0


cdef inline int list_instrument(State* s, const Shape* shape, const uint8_t* message, uint8_t layout_number,
                                bint top) except -1 nogil:
    cdef uint32_t listed = s.instrument_count
    cdef uint32_t number = instrument_of(s, shape, message)
    if not number:
        return 0
    name_instrument(s, number, shape, message, layout_number, number > listed)
    keep_message(s, &details_at(s, number).directory, layout_number, shape, message, shape.length)
    if letter_at(shape, message, layout.TRADABLE) == c'N':
        withdraw_quotes(s, number, top)
    return 0
