"""Brings each change of a channel's books to the routes that may want it, and to the board.

A route with a filter is filed under a hash of each name in the filter. A change is offered only to the routes under the
hashes of its instrument's symbol and underlying, so a subscriber who wants none of the changes costs nothing.
"""

cimport cython
from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t

from ittod.book cimport model
from ittod.book.books cimport Books, Watcher
from ittod.book.memory.region cimport Region, region_fit, region_free
from ittod.book.model cimport SYMBOL, NamedEvent, State, instrument_at
from ittod.output.encoder cimport Encoder
from ittod.output.pending cimport output_size
from ittod.publish.routing.board cimport BoardWriter
from ittod.publish.routing.route cimport Route

cdef enum:
    BUCKETS = 1 << 16
    STREAM_COUNT = 7


cdef struct Buckets:  # Those of an instrument's two names, or zeros until they are first needed.
    uint16_t symbol
    uint16_t underlying


cdef uint16_t bucket_of(const char* name, size_t length) noexcept:
    """Names that a filter takes to be the same have the same bucket, which is never 0."""
    cdef uint32_t hashed = 0
    cdef uint8_t letter
    cdef size_t at
    for at in range(length):
        letter = name[at]
        if letter != c' ' and letter != 0:
            hashed = (hashed + (letter | 0x20)) * 0x9E3779B1U  # That bit is all that differs between the letter cases.
            hashed ^= hashed >> 15
    return 1 + hashed % (BUCKETS - 1)


cdef set buckets_for(Route route):
    cdef bytes name
    return {bucket_of(name, len(name)) for name in route.symbols | route.underlyings}


cdef int call_before_relisting(void* router, uint32_t number) except -1 with gil:
    return (<Router>router).before_relisting(number)


@cython.final
@cython.no_gc_clear
cdef class Router(Watcher):
    cdef Encoder encoder
    cdef Books books
    cdef State* s
    cdef BoardWriter board
    cdef list routes
    cdef list by_stream  # for each stream, the routes whose filter has no names
    cdef list by_name  # for each bucket, the routes whose filter has a name in it, or None; each route checks again
    cdef size_t filtered_count
    cdef Region buckets
    cdef uint64_t offers  # numbers each offer, so that a route in two lists is offered a change only once
    cdef list with_news  # the routes that have taken something since `route` was last called
    cdef uint32_t relisted  # the instrument that was last about to be relisted
    cdef list holding  # the routes whose subscribers hold its book
    cdef Py_ssize_t batch_bytes  # the most that one batch should give all the routes together
    cdef Py_ssize_t encoded  # what this batch has given them

    def __cinit__(self, Encoder encoder not None, Py_ssize_t batch_bytes):
        self.batch_bytes = batch_bytes
        self.encoder = encoder
        self.books = encoder.books
        self.s = &self.books.s
        self.routes = []
        self.by_stream = [[] for _ in range(STREAM_COUNT)]
        self.with_news = []
        self.holding = []

    def __dealloc__(self):
        if self.books is not None and self.s.router == <void*>self:
            self.s.router = NULL
        region_free(&self.buckets)

    def add(self, Route route not None):
        if route.s != self.s:
            raise ValueError("the route is of other books")
        if not route.any_name:
            self.by_name = self.by_name or [None] * BUCKETS
            self.filtered_count += 1
        for routes in self.lists_for(route):
            routes.append(route)
        self.listen()

    def remove(self, Route route not None):
        self.filtered_count -= not route.any_name
        for routes in self.lists_for(route):
            routes.remove(route)
        for bucket in buckets_for(route):
            self.by_name[bucket] = self.by_name[bucket] or None
        self.with_news = [other for other in self.with_news if other is not route]
        self.listen()

    def use_board(self, BoardWriter board):
        self.board = board
        self.listen()

    def close(self):
        self.routes = []
        self.board = None
        self.listen()

    cdef list lists_for(self, Route route):
        if route.any_name:
            return [self.routes] + [self.by_stream[bit] for bit in range(STREAM_COUNT) if route.streams >> bit & 1]
        buckets = buckets_for(route)
        for bucket in buckets:
            self.by_name[bucket] = self.by_name[bucket] or []
        return [self.routes] + [self.by_name[bucket] for bucket in buckets]

    cdef int listen(self) except -1:
        """Asks the books for no more than is wanted."""
        cdef uint8_t streams = model.BOOK if self.board is not None else 0
        cdef bint every_change = False
        cdef Route route
        for route in self.routes:
            streams |= route.streams
            every_change |= route.queue_limit > 0
        self.s.listening = streams
        self.s.repeats_ended_auctions = True
        self.s.before_relisting = call_before_relisting
        self.s.router = <void*>self if streams else NULL
        self.books.watcher = self if every_change else None
        self.encoder.shared = len(self.routes) > 1
        if not streams:  # No one would notice a relisting, so what is known of the names cannot be kept.
            region_free(&self.buckets)
        return 0

    def route(self):
        self.applied()
        with_news = self.with_news
        if not with_news:
            return ()
        self.with_news = []
        self.encoded = 0
        return with_news

    cdef int applied(self) except -1:
        """Offers every event and every changed instrument, and then settles the books."""
        cdef State* s = self.s
        cdef const NamedEvent* named
        cdef uint32_t number
        cdef uint8_t marks = 0
        cdef Route route
        cdef size_t at
        if self.holding:
            for route in self.holding:
                route.after_relisting(self.relisted)
                self.note_news(route)
            self.holding = []
        for at in range(s.events.used // sizeof(NamedEvent)):
            named = <NamedEvent*>s.events.memory.data + at
            self.offer_event(named.event.instrument, named.stream, at)
        for at in range(s.changed.used // 4):
            number = (<uint32_t*>s.changed.memory.data)[at]
            marks |= instrument_at(s, number).marks
            if self.filtered_count:
                self.offers += 1
                self.offer_by_name(number, -1)
            if self.board is not None:
                self.board.offer_change(number)
        if marks:
            self.offer_all_changes(marks)
        self.books.settle()
        return 0

    cdef int offer_all_changes(self, uint8_t streams) except -1:
        """A route with no filter takes the changes together, which is much quicker than one at a time."""
        cdef Route route
        cdef int bit
        self.offers += 1
        for bit in range(STREAM_COUNT):
            if streams >> bit & 1:
                for route in <list>self.by_stream[bit]:
                    if route.offered != self.offers and route.offer_changes():
                        self.note_news(route)
                    route.offered = self.offers
        return 0

    cdef int offer_event(self, uint32_t number, uint8_t stream, size_t position) except -1:
        cdef int bit
        self.offers += 1
        if not number:  # An event about no instrument can pass any filter.
            return self.offer_to(self.routes, number, position)
        for bit in range(STREAM_COUNT):
            if stream >> bit & 1:
                self.offer_to(self.by_stream[bit], number, position)
        return self.offer_by_name(number, position) if self.filtered_count else 0

    cdef int offer_by_name(self, uint32_t number, Py_ssize_t event) except -1:
        """Offers the event at that position, or with -1 the instrument's changed states."""
        cdef Buckets buckets = self.buckets_of(number)[0]
        self.offer_to(self.by_name[buckets.symbol], number, event)
        return self.offer_to(self.by_name[buckets.underlying], number, event)

    cdef inline int offer_to(self, list routes, uint32_t number, Py_ssize_t event) except -1:
        cdef Route route
        if routes is None:
            return 0
        for route in routes:
            if route.offered == self.offers:
                continue
            route.offered = self.offers
            if route.offer_change(number) if event < 0 else route.offer_event(event):
                self.note_news(route)
        return 0

    cdef inline int note_news(self, Route route) except -1:
        if not route.has_news:
            route.has_news = True
            self.with_news.append(route)
        cdef Py_ssize_t size = output_size(&route.out)
        self.encoded += size - <Py_ssize_t>route.counted
        route.counted = size
        if self.encoded > self.batch_bytes and size > self.batch_bytes // len(self.routes):
            route.overflowed = True
        return 0

    cdef Buckets* buckets_of(self, uint32_t number) except NULL:
        region_fit(&self.buckets, (<size_t>number + 1) * sizeof(Buckets))
        cdef Buckets* buckets = <Buckets*>self.buckets.data + number
        cdef bytes underlying
        if not buckets.symbol:
            underlying = self.encoder.underlying(number)
            buckets.symbol = bucket_of(instrument_at(self.s, number).symbol, SYMBOL)
            buckets.underlying = bucket_of(underlying, len(underlying))
        return buckets

    cdef int before_relisting(self, uint32_t number) except -1:
        """The books call this just before they change an instrument's symbol or underlying."""
        cdef Route route
        self.applied()  # Earlier changes must go to the routes that wanted the old names.
        self.relisted = number
        for route in self.routes:
            if route.before_relisting(number):
                self.holding.append(route)
        if self.board is not None:
            self.board.before_relisting(number)
        if number < self.buckets.size // sizeof(Buckets):
            (<Buckets*>self.buckets.data)[number].symbol = 0
        return 0
