"""Receive times as the journal stores them: differences, as variable-length integers. See docs/maintain/formats.md."""

from cpython.bytearray cimport PyByteArray_AS_STRING
from libc.stdint cimport int64_t, uint8_t, uint64_t

cdef enum:
    LONGEST_INTEGER = 10  # bytes, at seven bits each
    MORE = 0x80  # set in every byte of an integer but its last

cdef packed struct Receipt:
    uint64_t seq, time


cdef inline uint8_t* put_integer(uint8_t* at, uint64_t value) noexcept:
    while value >= MORE:
        at[0] = <uint8_t>value | MORE
        value >>= 7
        at += 1
    at[0] = <uint8_t>value
    return at + 1


cdef inline const uint8_t* take_integer(const uint8_t* at, const uint8_t* end, uint64_t* value) except NULL:
    cdef int index
    value[0] = 0
    for index in range(min(<Py_ssize_t>LONGEST_INTEGER, end - at)):
        value[0] |= <uint64_t>(at[index] & 0x7F) << (7 * index)
        if at[index] < MORE:
            return at + index + 1
    raise ValueError("an integer has no end")


def pack(bytes times not None):
    cdef const Receipt* receipts = <const Receipt*><const char*>times
    cdef size_t index, count = len(times) // sizeof(Receipt)
    cdef bytearray room = bytearray(count * 2 * LONGEST_INTEGER)
    cdef uint8_t* start = <uint8_t*>PyByteArray_AS_STRING(room)
    cdef uint8_t* at = start
    cdef Receipt last = Receipt(0, 0)
    cdef int64_t step
    for index in range(count):
        # A time can be earlier than the one before, as when a lost message is fetched after those that follow it.
        step = <int64_t>(receipts[index].time - last.time)
        at = put_integer(at, receipts[index].seq - last.seq)
        at = put_integer(at, (<uint64_t>step << 1) ^ <uint64_t>(step >> 63))
        last = receipts[index]
    return start[:at - start]


def unpack(bytes data not None):
    cdef const uint8_t* at = data
    cdef const uint8_t* end = at + len(data)
    cdef bytearray room = bytearray(len(data) // 2 * sizeof(Receipt))  # A pair takes two bytes at least.
    cdef Receipt* receipts = <Receipt*>PyByteArray_AS_STRING(room)
    cdef Receipt last = Receipt(0, 0)
    cdef size_t count = 0
    cdef uint64_t seq_step, time_step
    while at < end:
        at = take_integer(at, end, &seq_step)
        at = take_integer(at, end, &time_step)
        if last.seq + seq_step < last.seq:
            raise ValueError("a message's number is too large")
        last.seq += seq_step
        last.time += (time_step >> 1) ^ (0 - (time_step & 1))
        receipts[count] = last
        count += 1
    return (<const char*>receipts)[:count * sizeof(Receipt)]
