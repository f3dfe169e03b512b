# What the readers of captures share with the readers of sockets.

from libc.stdint cimport uint8_t, uint64_t


cdef struct Datagram:
    const uint8_t* data
    size_t size
    uint64_t time


cdef struct Receipt:  # One pair of a run's `times`.
    uint64_t seq
    uint64_t time


cdef tuple read_datagrams(const Datagram* datagrams, size_t total, bint little, bint timed, uint64_t number_from)
