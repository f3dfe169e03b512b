"""Receives many datagrams in one system call, with the time at which the kernel received each."""

from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.errno cimport EAGAIN, EINTR, errno
from libc.stdint cimport int64_t, uint64_t
from libc.stdlib cimport free, malloc
from libc.string cimport memset
from posix.time cimport CLOCK_REALTIME, clock_gettime, timespec

import os


cdef extern from "<sys/socket.h>":
    struct iovec:
        void* iov_base
        size_t iov_len

    struct msghdr:
        iovec* msg_iov
        size_t msg_iovlen
        void* msg_control
        size_t msg_controllen

    struct mmsghdr:
        msghdr msg_hdr
        unsigned int msg_len

    struct cmsghdr:
        int cmsg_type

    int MSG_DONTWAIT
    int recvmmsg(int fd, mmsghdr* messages, unsigned int count, int flags, void* timeout)


cdef enum:
    BATCH = 128
    LARGEST = 65536 + 1536  # The odd size spreads the buffers over the cache's sets.


cdef struct Stamp:  # The one control message that a socket with SO_TIMESTAMPNS gives.
    cmsghdr header
    timespec time


cdef inline int64_t nanoseconds(const timespec* time) noexcept:
    return time.tv_sec * 1000000000LL + time.tv_nsec


cdef class Batches:
    cdef mmsghdr headers[BATCH]
    cdef iovec buffers[BATCH]
    cdef Stamp stamps[BATCH]
    cdef char* memory

    def __cinit__(self):
        cdef int at
        self.memory = <char*>malloc(BATCH * LARGEST)
        if self.memory == NULL:
            raise MemoryError()
        memset(self.headers, 0, sizeof(self.headers))
        for at in range(BATCH):
            self.buffers[at] = iovec(self.memory + at * LARGEST, LARGEST)
            self.headers[at].msg_hdr.msg_iov = &self.buffers[at]
            self.headers[at].msg_hdr.msg_iovlen = 1
            self.headers[at].msg_hdr.msg_control = &self.stamps[at]
            self.headers[at].msg_hdr.msg_controllen = sizeof(Stamp)

    def __dealloc__(self):
        free(self.memory)

    def receive(self, int fd):
        cdef int count = recvmmsg(fd, self.headers, BATCH, MSG_DONTWAIT, NULL)
        cdef int error = errno
        cdef int at
        cdef timespec now
        if count < 0 and error != EAGAIN and error != EINTR:
            raise OSError(error, os.strerror(error))
        if count <= 0:
            return None
        clock_gettime(CLOCK_REALTIME, &now)
        cdef bytes times = PyBytes_FromStringAndSize(NULL, count * sizeof(uint64_t))
        cdef int64_t* received = <int64_t*>PyBytes_AS_STRING(times)
        for at in range(count):
            is_stamped = self.headers[at].msg_hdr.msg_controllen == sizeof(Stamp)
            received[at] = nanoseconds(&self.stamps[at].time if is_stamped else &now)
            self.headers[at].msg_hdr.msg_controllen = sizeof(Stamp)
        datagrams = [(self.memory + at * LARGEST)[:self.headers[at].msg_len] for at in range(count)]
        return datagrams, times, (nanoseconds(&now) - received[0]) / 1e9
