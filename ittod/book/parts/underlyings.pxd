# Which stock or index an instrument belongs to.

from libc.stdint cimport uint8_t, uint32_t

from ittod.book cimport layout, model
from ittod.book.books cimport Books
from ittod.book.layout cimport Layout, Slot, text_at, text_length
from ittod.book.model cimport StoredMessage, details_at, heap_at, instrument_at
from ittod.book.parts.instruments cimport kept_message
from ittod.book.parts.names cimport symbol_length


cdef inline bytes underlying_of(Books books, uint32_t number):
    """From the directory; failing that, an option's root or a stock's ticker."""
    cdef const char* symbol = instrument_at(&books.s, number).symbol
    cdef const StoredMessage* kept
    cdef const uint8_t* message
    cdef const Slot* slot
    if details_at(&books.s, number).directory:
        kept = <StoredMessage*>heap_at(&books.s, details_at(&books.s, number).directory)
        message = kept_message(kept)
        slot = &(<Layout>books.layouts[kept.layout]).shapes[message[0]].slots[<int>layout.UNDERLYING]
        if slot.length:
            return text_at(message, slot)[:text_length(message, slot)]
    return symbol[:6 if symbol_length(symbol) == model.SYMBOL else symbol_length(symbol)]
