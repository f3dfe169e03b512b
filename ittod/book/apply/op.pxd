# A message on its way to the books, with the fields that nearly every message needs read ahead of time.

from libc.stdint cimport int64_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcpy

from ittod.book cimport layout
from ittod.book.layout cimport Holds, Shape, binary_at, digits_at, has, letter_at, number_at, price_at, scaled, text_at
from ittod.book.memory.hints cimport unlikely


cdef struct Half:  # What a message says of one side. A field that it lacks reads as zero.
    uint64_t ref
    uint64_t new_ref
    int64_t price
    uint32_t size
    uint32_t likely_side  # the record that `ref` seemed to name a few messages ago


cdef struct Op:
    const Shape* shape  # for a message that is skipped, the shape that has no fields
    const uint8_t* message
    uint64_t ts
    uint64_t base  # what its references count from
    uint16_t length
    uint8_t side_letter
    uint32_t likely_owner
    uint64_t id
    Half halves[2]  # an order or a quote's bid, and a quote's ask


cdef inline uint64_t number_in(const Op* op, Holds role) noexcept nogil:
    return number_at(op.shape, op.message, role)


cdef inline int64_t price_in(const Op* op, Holds role) noexcept nogil:
    return price_at(op.shape, op.message, role)


cdef inline uint8_t letter_in(const Op* op, Holds role) noexcept nogil:
    return letter_at(op.shape, op.message, role)


cdef inline uint32_t attribution_in(const Op* op) noexcept nogil:
    cdef uint32_t attribution = 0
    if unlikely(has(op.shape, layout.ATTRIBUTION)):
        memcpy(&attribution, text_at(op.message, &op.shape.slots[<int>layout.ATTRIBUTION]), 4)
    return attribution


cdef inline bint is_quote(const Op* op) noexcept nogil:
    return has(op.shape, layout.ASK_REF)


cdef inline uint64_t field_of(const Shape* shape, const uint8_t* message, bint digits, Holds role) noexcept nogil:
    return digits_at(message, &shape.slots[<int>role]) if digits else binary_at(message, &shape.slots[<int>role])


cdef inline void read_fields_as(Op* op, bint digits) noexcept nogil:
    """Every type is read alike, since a branch on the type would be mispredicted about every other message."""
    cdef const Shape* shape = op.shape
    cdef const uint8_t* message = op.message
    cdef uint64_t base = op.base
    cdef Half* half = &op.halves[0]
    op.id = field_of(shape, message, digits, layout.ID)
    op.side_letter = letter_at(shape, message, layout.SIDE)
    half.ref = base + field_of(shape, message, digits, layout.REF)
    half.price = scaled(&shape.slots[<int>layout.PRICE], field_of(shape, message, digits, layout.PRICE))
    half.size = field_of(shape, message, digits, layout.SIZE)
    if has(shape, layout.NEW_REF):
        half.new_ref = base + field_of(shape, message, digits, layout.NEW_REF)
    if is_quote(op):
        half = &op.halves[1]
        half.ref = base + field_of(shape, message, digits, layout.ASK_REF)
        half.new_ref = base + field_of(shape, message, digits, layout.ASK_NEW_REF)
        half.price = scaled(&shape.slots[<int>layout.ASK_PRICE], field_of(shape, message, digits, layout.ASK_PRICE))
        half.size = field_of(shape, message, digits, layout.ASK_SIZE)


cdef inline void read_fields(Op* op) noexcept nogil:
    # With a constant argument, the compiler makes a copy for each kind of feed that has no test for each field.
    if unlikely(op.shape.digits):
        read_fields_as(op, True)
    else:
        read_fields_as(op, False)
