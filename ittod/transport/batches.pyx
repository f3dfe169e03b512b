"""Receives many datagrams in one system call."""

from libc.errno cimport EAGAIN, EINTR, errno
from libc.stdlib cimport free, malloc
from libc.string cimport memset

import os


cdef extern from "<sys/socket.h>":
    struct iovec:
        void* iov_base
        size_t iov_len

    struct msghdr:
        iovec* msg_iov
        size_t msg_iovlen

    struct mmsghdr:
        msghdr msg_hdr
        unsigned int msg_len

    int MSG_DONTWAIT
    int recvmmsg(int fd, mmsghdr* messages, unsigned int count, int flags, void* timeout)


cdef enum:
    BATCH = 128
    LARGEST = 65536 + 1536  # The odd size spreads the buffers over the cache's sets.


cdef class Batches:
    cdef mmsghdr headers[BATCH]
    cdef iovec buffers[BATCH]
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

    def __dealloc__(self):
        free(self.memory)

    def receive(self, int fd):
        cdef int at, count = recvmmsg(fd, self.headers, BATCH, MSG_DONTWAIT, NULL), error = errno
        if count < 0 and error != EAGAIN and error != EINTR:
            raise OSError(error, os.strerror(error))
        return [(self.memory + at * LARGEST)[:self.headers[at].msg_len] for at in range(count)]
