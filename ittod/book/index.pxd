# A hash index from 64-bit keys to numbered records whose first member is their key.
#
# An entry is a 32-bit hash above a 32-bit record number, so a probe reads a record only when it is almost surely
# the one wanted. The index grows a little at a time, since rehashing ten million entries at once would drop packets.

from libc.stdint cimport uint32_t, uint64_t

from ittod.book.region cimport Region, region_fit, region_free


cdef extern from *:
    void prefetch "__builtin_prefetch" (const void* address) noexcept


cdef struct Table:
    Region memory
    size_t mask
    int shift


cdef struct Index:
    Table table
    Table old  # being emptied into `table`, when it has memory
    size_t moved  # how many slots of `old` have been copied
    size_t count


cdef inline uint32_t key_hash(uint64_t key) noexcept:
    # References step evenly, which a multiplicative hash spreads better than a random one.
    return (key * 0x9E3779B97F4A7C15ULL) >> 32


cdef inline uint64_t* slots(const Table* table) noexcept:
    return <uint64_t*>table.memory.data


cdef inline uint32_t table_find(const Table* table, uint64_t key, const char* records, size_t stride) noexcept:
    cdef uint32_t tag = key_hash(key)
    cdef size_t at = tag >> table.shift
    cdef uint64_t entry = slots(table)[at]
    while entry:
        if entry >> 32 == tag and <uint32_t>entry and (<const uint64_t*>(records + <uint32_t>entry * stride))[0] == key:
            return <uint32_t>entry
        at = (at + 1) & table.mask
        entry = slots(table)[at]
    return 0


cdef inline uint64_t* table_locate(const Table* table, uint64_t entry, uint64_t wanted) noexcept:
    """The first slot on the probe path of `entry` that holds `wanted` or is empty."""
    cdef size_t at = (entry >> 32) >> table.shift
    while slots(table)[at] != wanted and slots(table)[at]:
        at = (at + 1) & table.mask
    return slots(table) + at


cdef inline uint32_t index_find(const Index* index, uint64_t key, const char* records, size_t stride) noexcept:
    cdef uint32_t number = table_find(&index.table, key, records, stride)
    if number == 0 and index.old.memory.data != NULL:
        return table_find(&index.old, key, records, stride)
    return number


cdef inline void index_prefetch(const Index* index, uint64_t key) noexcept:
    prefetch(slots(&index.table) + (key_hash(key) >> index.table.shift))
    if index.old.memory.data != NULL:
        prefetch(slots(&index.old) + (key_hash(key) >> index.old.shift))


cdef inline uint32_t index_guess(const Index* index, uint64_t key) noexcept:
    """The likely record for `key`, without reading any record. Good for prefetching only."""
    cdef uint32_t tag = key_hash(key)
    cdef size_t at = tag >> index.table.shift
    cdef uint64_t entry = slots(&index.table)[at]
    while entry and entry >> 32 != tag:
        at = (at + 1) & index.table.mask
        entry = slots(&index.table)[at]
    return <uint32_t>entry


cdef inline void index_insert(Index* index, uint64_t key, uint32_t number) noexcept:
    """The key must be absent, and `index_reserve` must have made room."""
    cdef uint64_t entry = <uint64_t>key_hash(key) << 32 | number
    table_locate(&index.table, entry, 0)[0] = entry
    index.count += 1


cdef inline void index_remove(Index* index, uint64_t key, uint32_t number) noexcept:
    cdef uint64_t entry = <uint64_t>key_hash(key) << 32 | number
    cdef Table* table = &index.table
    cdef uint64_t* slot
    index.count -= 1
    if index.old.memory.data != NULL:
        slot = table_locate(&index.old, entry, entry)
        if slot[0]:
            slot[0] = 1ULL << 32  # Record 0 is no record, but probes still pass through.
    slot = table_locate(table, entry, entry)
    if slot[0] == 0:
        return
    # Closing the hole, instead of leaving a tombstone, keeps probes short through billions of deletions.
    cdef size_t hole = slot - slots(table)
    cdef size_t at = (hole + 1) & table.mask
    while slots(table)[at]:
        entry = slots(table)[at]
        if (at - ((entry >> 32) >> table.shift)) & table.mask >= (at - hole) & table.mask:
            slots(table)[hole] = entry
            hole = at
        at = (at + 1) & table.mask
    slots(table)[hole] = 0


cdef inline void index_migrate(Index* index, size_t count) noexcept:
    cdef size_t end = min(index.moved + count, index.old.mask + 1)
    cdef size_t at
    cdef uint64_t entry
    for at in range(index.moved, end):
        entry = slots(&index.old)[at]
        if <uint32_t>entry:
            table_locate(&index.table, entry, 0)[0] = entry
    index.moved = end
    if end > index.old.mask:
        region_free(&index.old.memory)


cdef inline int index_reserve(Index* index, size_t more) except -1:
    """Makes room for `more` keys, which must be 256 or fewer."""
    cdef Table larger
    if index.old.memory.data != NULL:
        index_migrate(index, 64 * more)  # Ends long before the table can fill again.
    elif (index.count + more) * 8 > index.table.mask * 5:
        larger.memory = Region(NULL, 0)
        larger.shift = index.table.shift - 1 if index.table.mask else 23
        larger.mask = (1ULL << (32 - larger.shift)) - 1
        region_fit(&larger.memory, (larger.mask + 1) * 8)
        index.old = index.table
        index.table = larger
        index.moved = 0
    return 0


cdef inline void index_free(Index* index) noexcept nogil:
    region_free(&index.table.memory)
    region_free(&index.old.memory)
