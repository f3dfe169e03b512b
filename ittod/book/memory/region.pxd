# Memory that grows without being copied, sits on huge pages once it is large, and goes back to the kernel whole.

from ittod.book.memory.hints cimport rarely


cdef extern from * nogil:
    """
    #include <sys/mman.h>
    #include <stdlib.h>
    #include <string.h>
    #ifndef __has_feature
    #define __has_feature(name) 0
    #endif
    #if defined(__SANITIZE_ADDRESS__) || __has_feature(address_sanitizer)  /* It only guards what malloc gives. */
    static char *pages_grow(char *old, size_t had, size_t size) {
        char *grown = calloc(size, 1);
        if (grown && old) {
            memcpy(grown, old, had);
            free(old);
        }
        return grown;
    }
    static void pages_free(char *data, size_t size) { free(data); }
    #else
    #define HUGE_PAGE ((size_t)2 << 20)
    static char *pages_grow(char *old, size_t had, size_t size) {
        size_t slack = size >= 2 * HUGE_PAGE ? HUGE_PAGE : 0;
        char *area = mmap(NULL, size + slack, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
        if (area == MAP_FAILED) return NULL;
        char *grown = area;
        if (slack) {  /* Huge pages survive a move only between aligned addresses. */
            grown += -(size_t)area % HUGE_PAGE;
            if (grown > area) munmap(area, grown - area);
            munmap(grown + size, area + slack - grown);
        }
        if (old && mremap(old, had, size, MREMAP_MAYMOVE | MREMAP_FIXED, grown) == MAP_FAILED) {
            munmap(grown, size);
            return NULL;
        }
        if (slack) madvise(grown, size, MADV_HUGEPAGE);
        return grown;
    }
    static void pages_free(char *data, size_t size) { if (data) munmap(data, size); }
    #endif
    """
    char* pages_grow(char* old, size_t had, size_t size) noexcept
    void pages_free(char* data, size_t size) noexcept nogil


cdef struct Region:
    char* data
    size_t size


cdef inline int region_grow(Region* region, size_t wanted) except -1 nogil:
    cdef size_t size = region.size or 4096
    while size < wanted:
        size *= 2
    cdef char* data = pages_grow(region.data, region.size, size)
    if data == NULL:
        raise MemoryError()
    region.data = data
    region.size = size
    return 0


cdef inline int region_fit(Region* region, size_t wanted) except -1 nogil:
    """New bytes are zero. Pointers into the region do not survive this."""
    return region_grow(region, wanted) if rarely(wanted > region.size) else 0


cdef inline void region_free(Region* region) noexcept nogil:
    pages_free(region.data, region.size)
    region.data = NULL
    region.size = 0
