# What the compiler and the processor can be told ahead. None of it changes a result.

cdef extern from *:
    """
    /* Without the empty asm, GCC finds that a function which only prefetches does nothing, and drops its calls. */
    #define prefetch(address) ({ __builtin_prefetch(address); __asm__ volatile(""); })
    """
    void prefetch(const void* address) noexcept nogil
    # Cython defines these two. What is unlikely is kept out of line, which leaves room to inline the rest.
    bint likely(bint condition) noexcept nogil
    bint unlikely(bint condition) noexcept nogil
