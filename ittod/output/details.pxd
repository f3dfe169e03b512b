# The JSON keys that only some instruments have: a stock's restrictions, an option's terms, and an auction's.

from libc.stdint cimport int64_t, uint8_t, uint32_t

from ittod.book cimport layout, model
from ittod.book.layout cimport Column, Layout, Shape, letter_at, number_at, price_at
from ittod.book.model cimport Restrictions, State, details_at, heap_at, instrument_at
from ittod.book.parts.names cimport Contract, contract_of, fill_digits
from ittod.output.text cimport put, put_column, put_decimal, put_letter, put_number, put_price, put_string


cdef extern from "<string.h>":
    size_t strnlen(const char* text, size_t most) noexcept


cdef inline char* put_flag(char* at, bint value) noexcept:
    return put(at, b'true') if value else put(at, b'false')


cdef inline char* put_yes_no(char* at, uint8_t letter) noexcept:
    return put_flag(at, letter == c'Y') if letter in b'YN' else put(at, b'null')


cdef inline char* put_restrictions(char* at, const State* s, uint32_t number) noexcept:
    """Why a stock is not trading, and whether short sales are restricted. Each key is there only if it applies."""
    cdef const Restrictions* restrictions = <Restrictions*>heap_at(s, details_at(s, number).restrictions)
    if instrument_at(s, number).halts & s.market:
        at = put(at, b',"operational_halt":true')
    if s.emergency:
        at = put(at, b',"emergency":true')
    if not details_at(s, number).restrictions:
        return at
    if restrictions.reason[0]:
        at = put_string(put(at, b',"reason":'), restrictions.reason, strnlen(restrictions.reason, 4))
    if restrictions.reg_sho:
        at = put_letter(put(at, b',"reg_sho_action":'), restrictions.reg_sho)
    return at


cdef inline char* put_void_details(char* at, const Shape* shape, const uint8_t* message) noexcept:
    """An imbalance with nothing in it, so that a reader who does not know the key `void` drops the figures too."""
    cdef const Column* column
    cdef int index
    for index in range(shape.column_count):
        column = &shape.columns[index]
        if not column.detail:
            continue
        if column.slot.end == shape.slots[<int>layout.CROSS_TYPE].end:
            at = put_column(at, column, message)
        elif column.alpha:
            at = put(put(at, column.key), b'""')
        elif column.decimals:
            at = put_price(put(at, column.key), 0)
        else:
            at = put_number(put(at, column.key), 0)
    return put(at, b',"void":true')


cdef inline char* put_side(char* at, const char* key, uint8_t side) noexcept:
    if side not in b'BS':
        return put(put(at, key), b'null')
    return put(put(at, key), b'"sell"') if side == c'S' else put(put(at, key), b'"buy"')


cdef inline char* put_auction(char* at, Layout table, const Shape* shape, const uint8_t* message,
                              uint8_t ending) noexcept:
    """The keys that an imbalance has on every feed."""
    cdef const char* auction = table.auctions[letter_at(shape, message, layout.CROSS_TYPE)]
    cdef bint stands = ending != model.VOID
    cdef int64_t price = price_at(shape, message, layout.IMBALANCE_PRICE) if stands else 0
    at = put(put(put(at, b',"auction":"'), auction if auction != NULL else <const char*>b"unknown"), b'"')
    at = put_number(put(at, b',"paired_size":'), number_at(shape, message, layout.PAIRED_SIZE) if stands else 0)
    at = put_number(put(at, b',"imbalance_size":'), number_at(shape, message, layout.IMBALANCE_SIZE) if stands else 0)
    at = put_side(at, b',"imbalance_side":', letter_at(shape, message, layout.IMBALANCE_SIDE) if stands else 0)
    at = put_price(put(at, b',"price":'), price) if price else put(at, b',"price":null')
    return put_flag(put(at, b',"over":'), ending != model.UNDER_WAY)


cdef inline char* put_contract(char* at, const Shape* shape, const uint8_t* message) noexcept:
    cdef Contract terms = contract_of(shape, message)
    at = put(put_number(put(at, b',"expiry":"'), 2000 + terms.year), b'-00-00","right":')
    fill_digits(at - 15, 2, terms.month)
    fill_digits(at - 12, 2, terms.day)
    if terms.right in b'CP':
        at = put(at, b'"call"') if terms.right == c'C' else put(at, b'"put"')
    else:
        at = put_letter(at, terms.right)
    if terms.strike % 10:
        at = put_decimal(put(at, b',"strike":"'), terms.strike, 100000, 5)
    else:
        at = put_price(put(at, b',"strike":'), terms.strike // 10)
    return put_yes_no(put(at, b',"tradable":'), letter_at(shape, message, layout.TRADABLE))
