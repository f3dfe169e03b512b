"""Receives many datagrams in one system call, with the time at which the kernel received each."""

cimport cython
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.errno cimport EAGAIN, EINTR, errno
from libc.stdint cimport int64_t, uint64_t
from libc.stdlib cimport free, malloc
from libc.string cimport memset
from posix.time cimport CLOCK_REALTIME, clock_gettime, timespec

import os


cdef extern from "<sys/socket.h>" nogil:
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


cdef extern from "<semaphore.h>" nogil:
    ctypedef struct sem_t:
        pass

    int sem_init(sem_t* semaphore, int is_shared, unsigned int value)
    int sem_post(sem_t* semaphore)
    int sem_wait(sem_t* semaphore)
    int sem_trywait(sem_t* semaphore)


cdef enum:
    BATCH = 128
    LARGEST = 65536 + 1536  # The odd size spreads the buffers over the cache's sets.


cdef struct Stamp:  # The one control message that a socket with SO_TIMESTAMPNS gives.
    cmsghdr header
    timespec time


FULL_BATCH = BATCH


cdef inline int64_t nanoseconds(const timespec* time) noexcept:
    return time.tv_sec * 1000000000LL + time.tv_nsec


cdef inline void wait_for(sem_t* semaphore) noexcept nogil:
    while sem_wait(semaphore):  # A signal has interrupted it.
        pass


@cython.final
cdef class Batches:
    cdef mmsghdr headers[BATCH]
    cdef iovec buffers[BATCH]
    cdef Stamp stamps[BATCH]
    cdef char* memory
    cdef int count, error  # of the last system call
    cdef int ahead_fd  # what `serve` is to read, or -1 when it is to end
    cdef sem_t asked, filled
    cdef bint is_ahead

    def __cinit__(self):
        cdef int at
        self.memory = <char*>malloc(BATCH * LARGEST)
        if self.memory == NULL:
            raise MemoryError()
        sem_init(&self.asked, 0, 0)
        sem_init(&self.filled, 0, 0)
        memset(self.headers, 0, sizeof(self.headers))
        for at in range(BATCH):
            self.buffers[at] = iovec(self.memory + at * LARGEST, LARGEST)
            self.headers[at].msg_hdr.msg_iov = &self.buffers[at]
            self.headers[at].msg_hdr.msg_iovlen = 1
            self.headers[at].msg_hdr.msg_control = &self.stamps[at]
            self.headers[at].msg_hdr.msg_controllen = sizeof(Stamp)

    def __dealloc__(self):
        free(self.memory)

    cdef void fill(self, int fd) noexcept nogil:
        self.count = recvmmsg(fd, self.headers, BATCH, MSG_DONTWAIT, NULL)
        self.error = errno

    def serve(self):
        with nogil:
            wait_for(&self.asked)
            while self.ahead_fd >= 0:
                self.fill(self.ahead_fd)
                sem_post(&self.filled)
                wait_for(&self.asked)

    def read_ahead(self, int fd):
        self.is_ahead = True
        self.ahead_fd = fd
        sem_post(&self.asked)

    cdef bint end_read_ahead(self) noexcept:
        """Calls off a read that the thread has yet to begin, or waits for it. Says whether it has been done."""
        cdef bint has_begun = self.is_ahead and sem_trywait(&self.asked) != 0
        self.is_ahead = False
        if has_begun:
            wait_for(&self.filled)
        return has_begun

    def stop(self):
        self.end_read_ahead()
        self.ahead_fd = -1
        sem_post(&self.asked)

    def receive(self, int fd):
        if not self.end_read_ahead():
            self.fill(fd)
        cdef int count = self.count
        cdef int error = self.error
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
