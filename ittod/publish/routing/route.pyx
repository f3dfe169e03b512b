"""A subscriber's cursor, to which a router brings only the changes that it may want."""

cimport cython
from libc.stdint cimport UINT32_MAX, uint8_t, uint32_t

from ittod.book cimport model
from ittod.book.memory.region cimport region_free
from ittod.book.model cimport ByteBuffer, NamedEvent, State, details_at, heap_at, instrument_at, buffer_add
from ittod.book.parts.names cimport symbol_length
from ittod.output.cursor cimport FILTERED, SCAN, SENT, SENT_STALE, WANTED
from ittod.output.pending cimport (
    KIND_COUNT,
    book_record,
    output_size,
    put_book_record,
    put_queued_event,
    put_sides,
    put_state,
    take_output,
)

from ittod.publish.routing.rewrite import with_stale_mark, withdrawal, without_was

cdef enum:
    KEPT_BYTES = 8192  # A buffer this small is worth keeping for the next records.


cdef bytes symbol_of(const State* s, uint32_t number):
    cdef const char* symbol = instrument_at(s, number).symbol
    return symbol[:symbol_length(symbol)]


cdef bytes earlier_symbol_of(const State* s, uint32_t number):
    """What its JSON book gives as `was`, or None."""
    if not details_at(s, number).was:
        return None
    cdef const char* symbol = <const char*>heap_at(s, details_at(s, number).was)
    return symbol[:symbol_length(symbol)]


cdef bint is_id(bytes symbol):
    """An option goes by its id until its directory entry comes, and no other instrument can take that name."""
    return symbol.startswith(b"#")


cdef void trim_buffer(ByteBuffer* buffer) noexcept:
    if buffer.memory.size > KEPT_BYTES and not buffer.used:
        region_free(&buffer.memory)


@cython.final
cdef class Route(Cursor):
    def __cinit__(self):
        self.held_as = {}
        self.given_up = {}
        self.renamings = set()

    def __dealloc__(self):
        region_free(&self.written.memory)

    def send_every_change(self, size_t queue_limit):
        self.queue_limit = queue_limit or 1
        if not self.s.instrument_count:
            # A sweep that had to wait for its turn would pass over the first changes of the day.
            self.swept = UINT32_MAX

    cdef bint offer_change(self, uint32_t number) except -1:
        """Says whether the subscriber wants it."""
        cdef uint8_t streams = self.changed_streams(number)
        if not streams:
            return False
        if not self.queue_limit:
            self.queue(number, streams)
        elif self.overflowed or output_size(&self.out) > self.queue_limit:
            self.overflowed = True
        else:
            self.put_states(number, streams)
            self.note_stale_mark()
            (<uint32_t*>buffer_add(&self.written, 4))[0] = number
        return True

    cdef bint offer_changes(self) except -1:
        """Offers every marked instrument, and says whether the subscriber wants any."""
        cdef bint wanted = False
        cdef size_t at
        if not self.queue_limit:
            return self.queue_changes()
        for at in range(self.s.changed.used // 4):
            wanted |= self.offer_change((<uint32_t*>self.s.changed.memory.data)[at])
        return wanted

    cdef bint offer_event(self, size_t position) except -1:
        if not self.wants_event(<NamedEvent*>self.s.events.memory.data + position):
            return False
        if not self.overflowed:
            put_queued_event(&self.out, self.encoder, position)
            self.note_stale_mark()
        return True

    cdef void note_stale_mark(self) noexcept:
        if self.encoder.stale:
            self.wrote_stale = True
        else:
            self.wrote_fresh = True

    def take(self):
        cdef bint stale = self.encoder.stale
        cdef size_t at
        records = take_output(&self.out)
        # A channel is judged after each batch of messages, and these records may have been written during one.
        if self.wrote_fresh if stale else self.wrote_stale:
            records = with_stale_mark(records, stale, self.out.binary)
        if stale:
            for at in range(self.written.used // 4):
                self.flags_of((<uint32_t*>self.written.memory.data)[at])[0] |= SENT_STALE
        self.written.used = self.counted = 0
        self.wrote_stale = self.wrote_fresh = self.has_news = False
        return records

    def trim(self):
        cdef int kind
        for kind in range(KIND_COUNT):
            trim_buffer(&self.out.buffers[kind])
        self.out.scratch.used = 0
        trim_buffer(&self.out.scratch)
        trim_buffer(&self.pending)
        trim_buffer(&self.written)

    @property
    def pending_bytes(self):
        return self.pending.memory.size if self.pending.used else 0

    def make_stale(self, bytes records):
        cdef uint8_t* flags = self.flags_of(self.s.instrument_count) - self.s.instrument_count
        cdef uint32_t number
        for number in range(1, min(self.swept, self.s.instrument_count + 1U)):
            flags[number] |= SENT_STALE
        return with_stale_mark(records, True, self.out.binary)

    cdef int put_book(self, uint32_t number) except -1:
        """Writes a book. After a change of symbol, only the first one tells the subscriber the old symbol."""
        cdef uint8_t* flags = self.flags_of(number)
        cdef bint first = not flags[0] & SENT
        flags[0] |= SENT
        held = self.held_as.pop(number, None) if first and self.held_as else None
        was = None if self.out.binary else earlier_symbol_of(self.s, number)
        if was is not None and not is_id(was):
            # Another instrument may take that symbol, so the subscriber is told to forget it only once.
            if not first:
                return put_book_record(&self.out, without_was(book_record(&self.out, self.encoder, number, self.depth)))
            renaming = was, symbol_of(self.s, number)
            if held == was and renaming in self.renamings:  # Clients pass over a `was` that they have seen before.
                self.withdraw(number, held)
            self.renamings.add(renaming)
            self.give_up(was, number)
        return put_state(&self.out, self.encoder, model.BOOK, number, self.depth)

    cdef bint before_relisting(self, uint32_t number) except -1:
        """The instrument's symbol or underlying is about to change. Says whether the subscriber holds its book."""
        cdef uint8_t* flags = self.flags_of(number)
        if flags[0] & SENT:
            self.held_as[number] = symbol_of(self.s, number)
        flags[0] &= ~(SENT | FILTERED)
        return number in self.held_as

    cdef int after_relisting(self, uint32_t number) except -1:
        """Withdraws the book that the subscriber holds, unless the instrument's next record will replace it."""
        held = self.held_as[number]
        replaced = held == symbol_of(self.s, number)
        if not self.out.binary:
            replaced = replaced or held == earlier_symbol_of(self.s, number)
        if not (replaced and self.wants(number)):
            del self.held_as[number]
            self.withdraw(number, held)
        return 0

    def change_bounds(self, bounds):
        cdef uint32_t number
        if self.everything:
            self.everything = False
            for number in range(1, self.s.instrument_count + 1U):
                self.flags_of(number)[0] |= FILTERED | WANTED
        self.set_bounds(bounds)
        # It goes on from where it is, so that frequent changes cannot keep it from the last instruments.
        self.to_refilter = self.refilter_end = self.s.instrument_count

    def apply_bounds(self, size_t budget):
        cdef int _
        for _ in range(SCAN):
            if not self.to_refilter or output_size(&self.out) >= budget:
                break
            if self.refiltered >= self.refilter_end:
                self.refiltered = 0
            self.refiltered += 1
            self.to_refilter -= 1
            self.refilter(self.refiltered)
        return take_output(&self.out)

    cdef int refilter(self, uint32_t number) except -1:
        """Until this, the instrument keeps its place under the old bounds, so its records have no gap."""
        cdef uint8_t* flags = self.flags_of(number)
        if not flags[0] & FILTERED or self.passes_filter(number) == (flags[0] & WANTED != 0):
            return 0
        flags[0] ^= WANTED
        if flags[0] & WANTED:
            return self.send_whole(number)
        if self.streams & model.ORDERS:
            put_sides(&self.out, self.encoder, number, model.ORDER_DELETE)
        held = self.held_as.pop(number, symbol_of(self.s, number) if flags[0] & SENT else None)
        flags[0] &= ~SENT
        if held is not None:
            book = book_record(&self.out, self.encoder, number, 1)
            put_book_record(&self.out, withdrawal(book, held, self.out.binary))
        return 0

    cdef int withdraw(self, uint32_t number, bytes held) except -1:
        put_book_record(&self.out, withdrawal(book_record(&self.out, self.encoder, number, 1), held, self.out.binary))
        self.give_up(held, number)
        if not self.out.binary:  # In JSON it ends with an empty book under the new symbol.
            self.give_up(symbol_of(self.s, number), number)
            self.renamings.add((held, symbol_of(self.s, number)))
        return 0

    cdef int give_up(self, bytes symbol, uint32_t number) except -1:
        """The subscriber is being told to forget `symbol`, which another instrument may have by now."""
        if not is_id(symbol):
            self.given_up.setdefault(symbol, set()).add(number)
            self.rechecked = 0
        return 0

    cdef int scan(self) except -1:
        """Also sends again the books of instruments that have a symbol which another gave up."""
        cdef uint32_t number
        Cursor.scan(self)
        if not self.given_up:
            return 0
        cdef uint32_t last = min(self.rechecked + <size_t>SCAN, self.s.instrument_count)
        for number in range(self.rechecked + 1U, last + 1U):
            earlier_owners = self.given_up.get(symbol_of(self.s, number)) if self.wants(number) else None
            if earlier_owners and earlier_owners != {number}:
                self.queue(number, model.BOOK)
        self.rechecked = last
        if last == self.s.instrument_count:
            self.given_up.clear()
        return 0

    @property
    def is_changing_bounds(self):
        return self.to_refilter > 0

    @property
    def every_change(self):
        return self.queue_limit > 0

    @property
    def has_pending(self):
        return self.pending.used > 0 or self.refreshed != UINT32_MAX or len(self.given_up) > 0
