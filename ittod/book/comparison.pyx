"""Compares a channel's books with a snapshot's, an instrument at a time, on what a snapshot can show."""

cimport cython
from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcmp

from ittod.book cimport model
from ittod.book.books cimport Books
from ittod.book.memory.index cimport index_find
from ittod.book.model cimport SELL, SYMBOL, Instrument, Level, Side, State, details_at, instrument_at, side_at
from ittod.book.parts.instruments cimport find_instrument
from ittod.book.parts.levels cimport best_level, ranked, top_of
from ittod.book.parts.names cimport symbol_length
from ittod.book.parts.sides cimport first_side, next_side, origin_of

from ittod.feeds.table import CAPACITY_WORDS

cdef enum:
    MOST_EXAMPLES = 20
    MOST_FOR_ONE_BOOK = 4


cdef inline const Side* shown_side(const State* s, uint64_t ref) noexcept:
    """A side of size zero is on no level, and a snapshot need not list it."""
    cdef uint32_t number = index_find(&s.by_ref, ref, s.sides.data, sizeof(Side))
    return side_at(s, number) if number and side_at(s, number).size else NULL


cdef inline bint same_side(const State* s, const Side* side, const State* other_s, const Side* other) noexcept:
    if side.price != other.price or side.size != other.size or side.flags & SELL != other.flags & SELL:
        return False
    return instrument_at(s, side.instrument).key == instrument_at(other_s, other.instrument).key


cdef inline const Level* level_of(const State* s, const Instrument* instrument, bint sell, uint32_t rank) noexcept:
    return ranked(best_level(s, instrument, sell), sell, rank) if rank < instrument.counts[sell] else NULL


cdef str price_text(int64_t price):
    whole, fraction = divmod(abs(<object>price), 10000)
    return f"{'-' if price < 0 else ''}{whole}.{fraction:04}"


cdef object side_text(const Side* side):
    if side == NULL:
        return None
    return f"{'sell' if side.flags & SELL else 'buy'} {side.size} at {price_text(side.price)}"


cdef str origin_text(uint8_t origin):
    capacity = CAPACITY_WORDS[origin & model.CAPACITY_BITS] or "none"
    return f"{capacity}, implied" if origin & model.IMPLIED else capacity


cdef object level_text(const Level* level):
    return None if level == NULL else f"{level.size} at {price_text(level.price)}"


cdef str symbol_of(const Instrument* instrument):
    return instrument.symbol[:symbol_length(instrument.symbol)].decode("latin-1")


@cython.final
cdef class Comparison:
    cdef Books ours, theirs
    cdef uint32_t next_theirs, next_ours  # instruments' numbers
    cdef const Instrument* instrument  # the one being compared
    cdef size_t noted  # differences in it
    cdef readonly size_t books, differing, strangers, sides, shared_sides
    cdef readonly list examples

    def __cinit__(self, Books ours not None, Books theirs not None):
        self.ours = ours
        self.theirs = theirs
        self.next_theirs = self.next_ours = 1
        self.examples = []

    def step(self, size_t budget):
        cdef size_t limit = self.books + self.sides + budget
        while self.next_theirs <= self.theirs.s.instrument_count:
            if self.books + self.sides >= limit:
                return False
            self.compare_listed(self.next_theirs)
            self.next_theirs += 1
        while self.next_ours <= self.ours.s.instrument_count:
            if not budget:
                return False
            budget -= 1
            self.compare_unlisted(self.next_ours)
            self.next_ours += 1
        return True

    cdef int note(self, str what, ours, theirs) except -1:
        self.differing += not self.noted
        self.noted += 1
        if self.noted <= MOST_FOR_ONE_BOOK and len(self.examples) < MOST_EXAMPLES:
            self.examples.append({"symbol": symbol_of(self.instrument), "what": what, "ours": ours, "snapshot": theirs})
        return 0

    cdef int compare_listed(self, uint32_t their_number) except -1:
        """For an instrument that the snapshot has."""
        cdef const Instrument* theirs = instrument_at(&self.theirs.s, their_number)
        cdef uint32_t our_number = find_instrument(&self.ours.s, theirs.key)
        cdef const Instrument* ours = instrument_at(&self.ours.s, our_number)
        self.instrument = theirs
        self.noted = 0
        self.books += 1
        if not our_number:
            self.strangers += 1
            return self.note("instrument", None, symbol_of(theirs))
        if details_at(&self.theirs.s, their_number).directory and memcmp(ours.symbol, theirs.symbol, SYMBOL):
            self.strangers += 1
            return self.note("instrument", symbol_of(ours), symbol_of(theirs))
        self.compare_states(ours, theirs)
        if not self.ours.layout.top:
            self.compare_sides(our_number, their_number)
        if not self.noted:  # Sides that differ make levels differ, which would only say the same again.
            self.compare_levels(ours, theirs)
        if not self.noted and self.ours.layout.top:
            self.compare_tops(ours, theirs)
        return 0

    cdef int compare_unlisted(self, uint32_t number) except -1:
        """A snapshot may leave out an instrument that has nothing on its book."""
        self.instrument = instrument_at(&self.ours.s, number)
        self.noted = 0
        if self.instrument.counts[0] or self.instrument.counts[1]:
            if not find_instrument(&self.theirs.s, self.instrument.key):
                self.books += 1
                self.note("instrument", symbol_of(self.instrument), None)
        return 0

    cdef int compare_states(self, const Instrument* ours, const Instrument* theirs) except -1:
        """Only those that the snapshot gave. Before any trading action an instrument is halted."""
        if theirs.state and theirs.state != (ours.state or c'H'):
            self.note("state", chr(ours.state) if ours.state else None, chr(theirs.state))
        if theirs.open and theirs.open != (ours.open or c'N'):
            self.note("open", chr(ours.open) if ours.open else None, chr(theirs.open))
        if theirs.halts & ~ours.halts:
            self.note("operational halt", None, "H")
        return 0

    cdef int compare_sides(self, uint32_t our_number, uint32_t their_number) except -1:
        cdef const State* ours = &self.ours.s
        cdef const State* theirs = &self.theirs.s
        cdef const Side* side
        cdef const Side* twin
        cdef size_t matched = 0, shown = 0
        cdef uint32_t number = first_side(theirs, their_number)
        while number:
            side = side_at(theirs, number)
            if side.size:
                twin = shown_side(ours, side.ref)
                self.sides += 1
                self.shared_sides += twin != NULL
                if twin != NULL and same_side(theirs, side, ours, twin):
                    matched += 1
                    self.compare_origins(side.ref, origin_of(ours, twin - side_at(ours, 0)), origin_of(theirs, number))
                else:
                    self.note(f"reference {side.ref}", side_text(twin), side_text(side))
            number = next_side(theirs, number)
        number = first_side(ours, our_number)
        while number:
            shown += side_at(ours, number).size > 0
            number = next_side(ours, number)
        if shown > matched:
            self.note_extra_sides(our_number)
        return 0

    cdef int compare_origins(self, uint64_t ref, uint8_t ours, uint8_t theirs) except -1:
        """A snapshot may list a lone half of a quote as an order."""
        if ours != theirs and not (ours | theirs) & model.FROM_QUOTE:
            self.note(f"capacity of reference {ref}", origin_text(ours), origin_text(theirs))
        return 0

    cdef int note_extra_sides(self, uint32_t our_number) except -1:
        cdef const Side* side
        cdef uint32_t number = first_side(&self.ours.s, our_number)
        while number:
            side = side_at(&self.ours.s, number)
            if side.size and shown_side(&self.theirs.s, side.ref) == NULL:
                self.note(f"reference {side.ref}", side_text(side), None)
            number = next_side(&self.ours.s, number)
        return 0

    cdef int compare_levels(self, const Instrument* ours, const Instrument* theirs) except -1:
        cdef const Level* our_level
        cdef const Level* their_level
        cdef uint32_t rank
        cdef int sell
        for sell in range(2):
            for rank in range(max(ours.counts[sell], theirs.counts[sell])):
                our_level = level_of(&self.ours.s, ours, sell, rank)
                their_level = level_of(&self.theirs.s, theirs, sell, rank)
                if our_level == NULL or their_level == NULL or not self.same_level(our_level, their_level):
                    what = f"{'ask' if sell else 'bid'} level {rank + 1}"
                    self.note(what, level_text(our_level), level_text(their_level))
                    break
        return 0

    cdef bint same_level(self, const Level* ours, const Level* theirs) noexcept:
        if ours.price != theirs.price or ours.size != theirs.size:
            return False
        return self.ours.layout.top or ours.count == theirs.count

    cdef int compare_tops(self, const Instrument* ours, const Instrument* theirs) except -1:
        """What a top-of-market feed says besides prices and sizes. An empty side has nothing more to say."""
        if not ours.counts[0] and not ours.counts[1]:
            return 0
        our_top = top_of(&self.ours.s, ours)
        their_top = top_of(&self.theirs.s, theirs)
        cdef int sell
        if our_top.condition != their_top.condition:
            self.note("condition", chr(our_top.condition), chr(their_top.condition))
        for sell in range(2):
            if ours.counts[sell] and memcmp(our_top.sizes[sell], their_top.sizes[sell], sizeof(our_top.sizes[0])):
                what = f"{'ask' if sell else 'bid'} market, customer and professional sizes"
                self.note(what, str(our_top.sizes[sell]), str(their_top.sizes[sell]))
        return 0
