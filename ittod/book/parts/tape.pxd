# Trades and breaks: each instrument's statistics, and a ring of the latest, in which a break finds its trade.

from libc.stdint cimport uint32_t, uint64_t

from ittod.book cimport model
from ittod.book.memory.region cimport region_fit
from ittod.book.model cimport (
    STATS,
    TAPE_BLOCK,
    TRADES,
    Event,
    State,
    Stats,
    details_at,
    heap_add,
    heap_at,
    mark,
    tally,
)
from ittod.book.parts.sides cimport new_event


cdef inline uint64_t tape_start(const State* s) noexcept nogil:
    """The position of the oldest entry. A block is forgotten whole when the ring comes round to it."""
    if s.tape_count <= s.tape_room:
        return 0
    return min(s.tape_count, (s.tape_count - s.tape_room + TAPE_BLOCK - 1) // TAPE_BLOCK * TAPE_BLOCK)


cdef inline Event* tape_at(const State* s, uint64_t position) noexcept nogil:
    return <Event*>s.tape.data + position % s.tape_room


cdef inline uint64_t* span_at(const State* s, uint64_t position) noexcept nogil:
    return <uint64_t*>s.tape_spans.data + position % s.tape_room // TAPE_BLOCK * 2


cdef inline int tape_add(State* s, const Event* trade) except -1 nogil:
    cdef uint64_t position = s.tape_count
    s.tape_count += 1
    if not s.tape_room:
        return 0
    region_fit(&s.tape, (position % s.tape_room + 1) * sizeof(Event))
    region_fit(&s.tape_spans, (position % s.tape_room // TAPE_BLOCK + 1) * 16)
    tape_at(s, position)[0] = trade[0]
    cdef uint64_t* span = span_at(s, position)
    cdef bint first = position % TAPE_BLOCK == 0
    if first or trade.number < span[0]:
        span[0] = trade.number
    if first or trade.number > span[1]:
        span[1] = trade.number
    return 0


cdef inline int publish_trade(State* s, Event* trade) except -1 nogil:
    trade.seq = s.seq
    trade.ts = s.ts
    trade.recv_ts = s.recv_ts
    if s.listening & TRADES:
        new_event(s, TRADES, trade.instrument).event = trade[0]
    return tape_add(s, trade)


cdef inline int add_trade(State* s, Event* trade) except -1 nogil:
    cdef uint32_t place = details_at(s, trade.instrument).stats
    cdef Stats* stats
    if not place:
        place = details_at(s, trade.instrument).stats = heap_add(s, sizeof(Stats))
        stats = <Stats*>heap_at(s, place)
        stats.open = stats.high = stats.low = trade.price
    stats = <Stats*>heap_at(s, place)
    stats.ts = s.ts
    stats.last = trade.price
    stats.high = max(stats.high, trade.price)
    stats.low = min(stats.low, trade.price)
    stats.volume += trade.size
    mark(s, trade.instrument, STATS)
    return publish_trade(s, trade)


cdef inline Event* find_trade(const State* s, const Event* notice) noexcept nogil:
    """The latest unbroken trade that a break names. One that gives its terms must match on them too."""
    cdef uint64_t start = tape_start(s), position = s.tape_count
    cdef const uint64_t* span
    cdef Event* trade
    while position > start:
        position -= 1
        span = span_at(s, position)
        if not span[0] <= notice.number <= span[1]:
            position -= position % TAPE_BLOCK
            continue
        trade = tape_at(s, position)
        if trade.number != notice.number or trade.broken or trade.kind == model.BREAK:
            continue
        if not notice.instrument or (
            trade.instrument == notice.instrument and trade.price == notice.price and trade.size == notice.size
        ):
            return trade
    return NULL


cdef inline int break_trade(State* s, Event* notice) except -1 nogil:
    cdef Event* trade = find_trade(s, notice)
    cdef Stats* stats
    if trade == NULL:
        tally(s, model.UNKNOWN_BREAK)
        s.lost_trade |= tape_start(s) > 0 or s.forgotten_seq > 0
    else:
        notice[0] = trade[0]
        trade.broken = True
        stats = <Stats*>heap_at(s, details_at(s, trade.instrument).stats)
        stats.volume -= trade.size
        stats.ts = s.ts
        mark(s, trade.instrument, STATS)
    notice.kind = model.BREAK
    return publish_trade(s, notice)
