# What the compiler and the processor can be told ahead. None of it changes a result.

cdef extern from *:
    """
    /* Without the empty asm, GCC finds that a function which only prefetches does nothing, and drops its calls. */
    #define prefetch(address) ({ __builtin_prefetch(address); __asm__ volatile(""); })
    #if __GNUC__ >= 9
    #define rarely(condition) __builtin_expect_with_probability(!!(condition), 0, 0.99999)
    #else
    #define rarely(condition) __builtin_expect(!!(condition), 0)
    #endif
    """
    void prefetch(const void* address) noexcept nogil
    bint rarely(bint condition) noexcept nogil  # What it guards is kept out of line, so that the rest can be inlined.
    # Cython defines these two, which only lay out a branch.
    bint likely(bint condition) noexcept nogil
    bint unlikely(bint condition) noexcept nogil
