from libc.stdint cimport uint8_t, uint32_t, uint64_t


cdef struct Frame:
    const uint8_t* data
    uint64_t time
    uint32_t size
    uint32_t link


cdef class Frames:
    cdef bytes data
    cdef bytes table  # holds `items`
    cdef const Frame* items
    cdef size_t count
