# A hash index from 64-bit keys to numbered records whose first member is their key.
#
# A bucket is one cache line of seven hashes and record numbers, compared all at once, so that a lookup is one miss
# and its branches are easy to predict. The index grows a little at a time, since paging in a table for ten million
# entries at once, or rehashing them, would drop packets.

from libc.stdint cimport uint32_t, uint64_t

from ittod.book.memory.hints cimport prefetch, rarely
from ittod.book.memory.region cimport Region, region_fit, region_free


cdef extern from * nogil:
    """
    #include <stdint.h>
    #ifdef __SSE2__
    #include <emmintrin.h>
    static inline unsigned slots_with(const uint32_t *tags, uint32_t tag) {
        __m128i wanted = _mm_set1_epi32(tag);
        __m128i low = _mm_cmpeq_epi32(_mm_load_si128((const __m128i *)tags), wanted);
        __m128i high = _mm_cmpeq_epi32(_mm_load_si128((const __m128i *)tags + 1), wanted);
        __m128i both = _mm_packs_epi32(low, high);
        return _mm_movemask_epi8(_mm_packs_epi16(both, both)) & 127;
    }
    #else
    static inline unsigned slots_with(const uint32_t *tags, uint32_t tag) {
        unsigned found = 0;
        for (int slot = 0; slot < 7; slot++) found |= (unsigned)(tags[slot] == tag) << slot;
        return found;
    }
    #endif
    """
    unsigned slots_with(const uint32_t* tags, uint32_t tag) noexcept
    unsigned first_slot "__builtin_ctz" (unsigned slots) noexcept


cdef enum:
    SLOTS = 7
    FULL = 5  # entries a bucket, on average, at which the table doubles
    PAGE = 4096
    PAGED_PER_KEY = 512  # bytes of a larger table; the present one gains under half an entry a bucket meanwhile


cdef struct Bucket:
    uint32_t tags[SLOTS]  # 0 is empty
    uint32_t passed  # entries that found this bucket full and lie further on
    uint32_t numbers[SLOTS + 1]  # The last is always 0.


cdef struct Table:
    Region memory
    size_t mask
    int shift


cdef struct Index:
    Table table
    Table old  # being emptied into `table`, when it has memory
    Region larger  # being paged in, to succeed `table`
    size_t moved  # how many buckets of `old` are empty
    size_t paged  # bytes of `larger`
    size_t count


cdef inline uint64_t hash_of(uint64_t key) noexcept nogil:
    # References step evenly, which a multiplicative hash spreads better than a random one.
    return (key * 0x9E3779B97F4A7C15ULL) >> 32


cdef inline uint32_t tag_of(uint64_t key) noexcept nogil:
    return hash_of(key) | 1


cdef inline Bucket* bucket_at(const Table* table, uint32_t tag, size_t further) noexcept nogil:
    return <Bucket*>table.memory.data + (((tag >> table.shift) + further) & table.mask)


cdef inline Bucket* home_of(const Table* table, uint64_t key) noexcept nogil:
    """The first bucket to look in. Nearly every key is there, so it is tried alone before any search."""
    return <Bucket*>table.memory.data + (hash_of(key) >> table.shift)


cdef inline uint64_t key_at(const char* records, size_t stride, uint32_t number) noexcept nogil:
    return (<const uint64_t*>(records + number * stride))[0]


cdef inline uint32_t table_find(const Table* table, uint64_t key, const char* records, size_t stride) noexcept nogil:
    cdef uint32_t tag = tag_of(key), number
    cdef const Bucket* bucket
    cdef unsigned slots
    cdef size_t further
    for further in range(table.mask + 1):
        bucket = bucket_at(table, tag, further)
        slots = slots_with(bucket.tags, tag)
        while slots:
            number = bucket.numbers[first_slot(slots)]
            if key_at(records, stride, number) == key:
                return number
            slots &= slots - 1
        if not bucket.passed:
            break
    return 0


cdef inline void fill_slot(Bucket* bucket, size_t slot, uint32_t tag, uint32_t number) noexcept nogil:
    bucket.tags[slot] = tag
    bucket.numbers[slot] = number


cdef inline void table_insert(Table* table, uint32_t tag, uint32_t number) noexcept nogil:
    cdef Bucket* bucket = bucket_at(table, tag, 0)
    cdef size_t further = 0
    while not slots_with(bucket.tags, 0):
        bucket.passed += 1
        further += 1
        bucket = bucket_at(table, tag, further)
    fill_slot(bucket, first_slot(slots_with(bucket.tags, 0)), tag, number)


cdef inline bint table_remove(Table* table, uint32_t tag, uint32_t number) noexcept nogil:
    cdef Bucket* bucket
    cdef unsigned slots
    cdef size_t further, earlier
    for further in range(table.mask + 1):
        bucket = bucket_at(table, tag, further)
        slots = slots_with(bucket.numbers, number)
        if slots:
            fill_slot(bucket, first_slot(slots), 0, 0)
            for earlier in range(further):
                bucket_at(table, tag, earlier).passed -= 1
            return True
        if not bucket.passed:
            break
    return False


cdef inline bint may_be_old(const Index* index) noexcept nogil:
    return index.old.memory.data != NULL


cdef inline uint32_t index_find(const Index* index, uint64_t key, const char* records, size_t stride) noexcept nogil:
    cdef uint32_t number = table_find(&index.table, key, records, stride)
    return table_find(&index.old, key, records, stride) if may_be_old(index) and not number else number


cdef inline bint index_may_hold(const Index* index, uint64_t key) noexcept nogil:
    """False only if the key is absent. It is quicker than `index_find`, and seldom true of a new key."""
    cdef const Bucket* home = home_of(&index.table, key)
    return slots_with(home.tags, tag_of(key)) or home.passed or may_be_old(index)


cdef inline void index_insert(Index* index, uint64_t key, uint32_t number) noexcept nogil:
    """The key must be absent, and `index_reserve` must have made room."""
    cdef Bucket* home = home_of(&index.table, key)
    cdef unsigned slots = slots_with(home.tags, 0)
    if rarely(not slots):
        table_insert(&index.table, tag_of(key), number)
    else:
        fill_slot(home, first_slot(slots), tag_of(key), number)
    index.count += 1


cdef inline void index_remove(Index* index, uint64_t key, uint32_t number) noexcept nogil:
    cdef Bucket* home = home_of(&index.table, key)
    cdef unsigned slots = slots_with(home.numbers, number)
    if rarely(not slots):
        if not table_remove(&index.table, tag_of(key), number):
            table_remove(&index.old, tag_of(key), number)
    else:
        fill_slot(home, first_slot(slots), 0, 0)
    index.count -= 1


cdef inline void index_prefetch(const Index* index, uint64_t key) noexcept nogil:
    prefetch(home_of(&index.table, key))


cdef inline uint32_t index_guess(const Index* index, uint64_t key) noexcept nogil:
    """The likely record for `key`, without reading any record. Good for prefetching only."""
    cdef const Bucket* home = home_of(&index.table, key)
    prefetch(home + (home.passed > 0))
    return home.numbers[first_slot(slots_with(home.tags, tag_of(key)) | 1 << SLOTS)]


cdef inline void index_migrate(Index* index, size_t buckets) noexcept nogil:
    cdef Bucket* bucket
    cdef int slot
    while buckets and index.moved <= index.old.mask:
        bucket = <Bucket*>index.old.memory.data + index.moved
        for slot in range(SLOTS):
            if bucket.tags[slot]:
                table_insert(&index.table, bucket.tags[slot], bucket.numbers[slot])
                fill_slot(bucket, slot, 0, 0)
        index.moved += 1
        buckets -= 1
    if index.moved > index.old.mask:
        region_free(&index.old.memory)


cdef inline int index_grow(Index* index, size_t more) except -1 nogil:
    """Keys land all over a table, so its first few hundred would otherwise take every page fault."""
    cdef int shift = index.table.shift - 1 if index.table.mask else 26  # The first is one page, and ready at once.
    cdef size_t buckets = 1ULL << (32 - shift), end = min(index.paged + more * PAGED_PER_KEY, buckets * sizeof(Bucket))
    region_fit(&index.larger, buckets * sizeof(Bucket))
    while index.paged < end:
        index.larger.data[index.paged] = 0
        index.paged += PAGE
    if index.paged == buckets * sizeof(Bucket):
        index.old = index.table
        index.table.memory, index.table.mask, index.table.shift = index.larger, buckets - 1, shift
        index.larger = Region(NULL, 0)
        index.moved = index.paged = 0
    return 0


cdef inline int index_reserve(Index* index, size_t more) except -1 nogil:
    """Makes room for `more` keys, which must be 256 or fewer."""
    if may_be_old(index):
        index_migrate(index, 4 * more)  # Ends long before the table can fill again.
    elif index.paged or index.count + more > index.table.mask * FULL:
        index_grow(index, more)
    return 0


cdef inline void index_free(Index* index) noexcept nogil:
    region_free(&index.larger)
    region_free(&index.table.memory)
    region_free(&index.old.memory)
