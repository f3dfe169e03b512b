# What the books are made of. Records refer to one another by number, and number 0 is none.
#
# A side is an order or one half of a quote. A mark is a bit on an instrument which says that one of its states, such as
# its book, has changed. To settle the books is to clear the marks and the events, once every reader has looked at them.
# To relist an instrument is to change its symbol or its underlying. An instrument that is passed over has its sides but
# no levels. A change to its sides neither marks its book nor makes an order's event, though its trades are still
# reported. Only the readers of files pass instruments over.

from libc.stdint cimport int64_t, uint8_t, uint16_t, uint32_t, uint64_t

from ittod.book.memory.index cimport Index
from ittod.book.memory.region cimport Region, region_fit


cdef extern from * nogil:
    """
    #include <stdint.h>
    #include <string.h>
    #if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
    #error "ittod needs a little-endian machine"
    #endif
    /* 36 bits hold every price that a feed can send. */
    typedef struct {
        uint64_t ref;
        uint64_t instrument : 24, flags : 4;
        int64_t price : 36;
        uint32_t size, priority;
    } Side;
    typedef struct {
        uint64_t count : 28;
        int64_t price : 36;
        uint64_t size;
    } Level;
    typedef struct {
        uint64_t seq, ts, recv_ts, number;
        int64_t price;
        uint64_t size;
        uint32_t instrument, serial;
        union { uint32_t attribution; uint8_t cross_type; };
        uint8_t kind, side, code;
        union { uint8_t broken; uint8_t origin; };
    } Event;
    static inline int64_t level_word(const Level *level) { int64_t word; memcpy(&word, level, 8); return word; }
    static inline int64_t lowest_word(int64_t price) { return (int64_t)((uint64_t)price << 28); }
    static inline int64_t highest_word(int64_t price) { return lowest_word(price) + 0xFFFFFFF; }
    static inline void side_start(Side *side, uint64_t owner, uint64_t flags) {
        uint64_t word = owner | flags << 24;
        memcpy((char *)side + 8, &word, 8);
        side->size = 0;
    }
    static inline void level_adjust(Level *level, int64_t sides, int64_t size) {
        int64_t word = level_word(level) + sides;
        memcpy(level, &word, 8);
        level->size += size;
    }
    static inline void level_start(Level *level, int64_t price, uint64_t size) {
        int64_t word = lowest_word(price) + 1;
        memcpy(level, &word, 8);
        level->size = size;
    }
    """
    ctypedef struct Side:
        uint64_t ref
        int64_t price
        uint32_t instrument
        uint8_t flags
        uint32_t size
        uint32_t priority  # lower is earlier, within one instrument; in a spare record, the next spare one

    ctypedef struct Level:
        int64_t price
        uint32_t count
        uint64_t size

    ctypedef struct Event:
        uint64_t seq
        uint64_t ts
        uint64_t recv_ts  # 0 if unknown
        uint64_t number  # match number, reference, or a notice's place in `notices`
        int64_t price
        uint64_t size
        uint32_t instrument
        uint32_t serial  # a trade's cross number, or an order's priority
        uint32_t attribution  # of an order
        uint8_t cross_type  # of a trade; it shares its place with `attribution`
        uint8_t kind
        uint8_t side  # B, S or 0
        uint8_t code  # a trade's condition, or an order's cause
        uint8_t broken  # of a trade
        uint8_t origin  # of an order; it shares its place with `broken`

    # These write a word of bit fields whole, since a load of a word that was just written in parts has to wait.
    void side_start(Side* side, uint32_t owner, uint8_t flags) noexcept  # with no price or size
    void level_adjust(Level* level, int64_t sides, int64_t size) noexcept  # adds to its count and its size
    void level_start(Level* level, int64_t price, uint64_t size) noexcept  # with one side

    # A level's first word has the price above the count, so it sorts as the price does and needs no unpacking.
    int64_t level_word(const Level* level) noexcept
    int64_t lowest_word(int64_t price) noexcept
    int64_t highest_word(int64_t price) noexcept


cdef enum:
    SYMBOL = 21
    MOST_INSTRUMENTS = 0xFFFFFF
    TAPE_BLOCK = 1024
    SMALLEST_ORDER = 2  # A block of four levels is one cache line.
    LARGEST_ORDER = 30
    PASSED_OVER = 1  # Instrument.levels has this while the instrument is passed over. No block starts there.

cdef enum:  # Side.flags
    SELL = 1
    QUOTE = 2
    ATTRIBUTED = 4
    SPARE = 8  # The record holds no side.

cdef enum:  # A side's origin, which says whose it is
    CAPACITY_BITS = 15  # its capacity's place in CAPACITY_WORDS
    CUSTOMER = 2
    IMPLIED = 16
    FROM_QUOTE = 32

cdef enum:  # StoredMessage.ending
    UNDER_WAY = 0
    OVER = 1
    VOID = 2  # A system event has withdrawn the imbalance.

cdef enum:  # Streams. The first four are states, and also serve as an instrument's marks.
    BOOK = 1
    STATS = 2
    INSTRUMENTS = 4
    IMBALANCES = 8
    STATES = 15
    TRADES = 16
    ORDERS = 32
    EVENTS = 64
    FILLS = 128  # Every execution of a side, printable or not. No subscriber has this stream; DBN and LOBSTER need it.

cdef enum:  # Event.kind, as the binary records have it
    EXECUTION = 1
    HIDDEN = 2
    CROSS = 3
    REPORT = 4
    BREAK = 5
    ORDER_ADD = 1
    ORDER_CHANGE = 2
    ORDER_DELETE = 3

cdef enum:  # Event.code on an order, as the binary records have it
    BY_SNAPSHOT = 0
    BY_ADD = 1
    BY_EXECUTE = 2
    BY_CANCEL = 3
    BY_REPLACE = 4
    BY_UPDATE = 5
    BY_DELETE = 6
    BY_DIRECTORY = 7

cdef enum:  # In the order of COUNTERS in books.pyx. Those before FAULTS show that the books may be wrong.
    MALFORMED
    UNKNOWN_REFERENCE
    DUPLICATE_REFERENCE
    OVER_REDUCTION
    INSTRUMENT_OVERFLOW
    TICKER_MISMATCH
    FAULTS
    UNKNOWN_QUOTE_HALF = FAULTS
    UNKNOWN_TYPE
    UNKNOWN_CODE
    EMPTY
    LONGER
    NO_DIRECTORY
    UNKNOWN_BREAK
    MALFORMED_NOTICE
    COUNTER_COUNT


cdef struct Instrument:  # One cache line, with all that a book change needs.
    uint64_t key  # the id, or a hash of the name
    uint64_t ts
    char symbol[SYMBOL]  # padded with zero bytes
    uint8_t state  # the last trading action's letter, or 0 before any; `state_of` gives the one to publish
    uint8_t open
    uint8_t marks
    uint32_t levels
    uint32_t spare_side  # the first of its spare side records
    uint32_t priority
    uint32_t counts[2]  # bid levels, ask levels
    uint16_t shallowest  # the rank of the best level that has changed since the marks were cleared
    uint8_t order  # the block of levels holds 2**order; 0 is no block
    uint8_t halts  # a bit for each market on which an operational halt is in force


cdef struct Details:  # What is seldom needed. All but the first are places in the heap.
    uint32_t last_pair  # of side records that the instrument has taken
    uint32_t directory
    uint32_t imbalance
    uint32_t stats
    uint32_t was
    uint32_t restrictions


cdef struct Restrictions:  # What a stock's book says besides its state. Zero bytes mean that nothing was said.
    char reason[4]  # of the last trading action
    uint8_t reg_sho


cdef struct StoredMessage:  # A copy of a message as it came, such as an instrument's directory entry.
    uint64_t ts
    uint8_t layout
    uint8_t room
    uint8_t ending  # of an imbalance's auction
    uint8_t message[5]


cdef struct Stats:
    uint64_t ts
    int64_t last
    int64_t open
    int64_t high
    int64_t low
    uint64_t volume


cdef struct Top:  # On a top-of-market feed, this lies between the bid and the ask in their block of four levels.
    uint32_t sizes[2][3]  # market-order, customer, professional
    uint8_t condition


cdef struct Terms:
    int64_t price
    uint32_t size


cdef struct NamedEvent:  # It has a copy of its symbol, since the instrument can be renamed before the event is read.
    Event event
    Terms former  # on an order: the side's terms before this event
    char symbol[SYMBOL]
    uint8_t stream


cdef struct ByteBuffer:  # A growable byte buffer: the first `used` bytes of a region.
    Region memory
    size_t used


cdef struct State:
    Index by_ref
    Index by_key  # instruments whose key is too large for `by_id`
    Region by_id  # instruments' numbers, each at the place of its key
    Region sides
    Region earlier_pairs  # for each pair of side records, the one that its instrument took before it
    Region attributions  # beside `sides`, and touched only on feeds that have them
    Region origins  # the same, with a byte for each side that is no half of a quote
    Region instruments
    Region details
    Region levels
    Region free_orders  # beside `levels`, to tell which blocks are free
    ByteBuffer heap
    ByteBuffer changed  # numbers of the instruments that have marks
    ByteBuffer loaded  # numbers of the instruments that have gained a side while `loading`
    ByteBuffer events
    ByteBuffer notices
    Region tape  # a ring of the latest trades and breaks
    Region tape_spans  # the lowest and highest match number in each block of the ring
    uint64_t tape_count
    uint64_t tape_room
    uint64_t forgotten_seq  # of trades that were gone before a checkpoint was loaded
    uint64_t seq
    uint64_t ts
    uint64_t recv_ts  # when message `seq` was received, or 0 if that is unknown
    uint64_t clock
    uint64_t base
    uint64_t counters[<int>COUNTER_COUNT]
    uint64_t faults
    uint64_t fault_seq
    uint32_t fault
    uint32_t pair_count
    uint32_t instrument_count
    uint32_t passed_over  # how many instruments are passed over
    uint32_t level_count
    uint32_t free_blocks[32]  # by order
    uint32_t listened_levels  # of each side; a change to a worse level leaves no mark
    uint8_t listening  # the streams that someone wants; no other leaves marks or events
    bint repeats_ended_auctions  # Subscribers get an imbalance again when it ends. A table has one row a message.
    bint passes_over_new  # Each instrument is passed over as soon as it is listed.
    bint loading  # A piece of a snapshot is being applied, whose queues will have to be sorted.
    void* router  # If there is one, it is told just before an instrument's symbol or underlying changes.
    int (*before_relisting)(void* router, uint32_t number) except -1 nogil
    uint8_t market  # the bit of Instrument.halts that counts
    uint8_t market_event  # the code of the last system event that began a phase of the day, or 0
    uint8_t emergency  # H while an emergency halts every stock, Q while it allows only quoting, and otherwise 0
    bint has_absent_halves  # The feed has been seen to give reference 0 to the absent half of a quote.
    bint lost_trade  # A trade or break could not be read, or a break may have named a trade no longer remembered.


cdef inline Side* side_at(const State* s, uint32_t number) noexcept nogil:
    return <Side*>s.sides.data + number


cdef inline Instrument* instrument_at(const State* s, uint32_t number) noexcept nogil:
    return <Instrument*>s.instruments.data + number


cdef inline bint is_passed_over(const Instrument* instrument) noexcept nogil:
    return instrument.levels == PASSED_OVER


cdef inline Details* details_at(const State* s, uint32_t number) noexcept nogil:
    return <Details*>s.details.data + number


cdef inline void* heap_at(const State* s, uint32_t place) noexcept nogil:
    return s.heap.memory.data + <size_t>place * 8


cdef inline uint8_t state_of(const State* s, const Instrument* instrument) noexcept nogil:
    """The letter of the state in force: the trading action's own, unless a halt or an emergency is stricter."""
    if instrument.halts & s.market or s.emergency == c'H':
        return c'H'
    if s.emergency == c'Q' and instrument.state == c'T':
        return c'Q'
    return instrument.state


cdef inline void* buffer_add(ByteBuffer* buffer, size_t size) except NULL nogil:
    region_fit(&buffer.memory, buffer.used + size)
    buffer.used += size
    return buffer.memory.data + buffer.used - size


cdef inline uint32_t heap_add(State* s, size_t size) except 0 nogil:
    buffer_add(&s.heap, (size + 7) & ~7)
    return (s.heap.used - size) // 8


cdef inline int tally(State* s, int counter) noexcept nogil:
    s.counters[counter] += 1
    if counter < FAULTS:
        if not s.faults:
            s.fault, s.fault_seq = counter, s.seq
        s.faults += 1
    return 0


cdef inline int mark(State* s, uint32_t number, uint8_t streams) noexcept nogil:
    """`reserve` has made room in `changed` for every instrument."""
    cdef Instrument* instrument = instrument_at(s, number)
    if streams & s.listening:
        if not instrument.marks:
            (<uint32_t*>(s.changed.memory.data + s.changed.used))[0] = number
            s.changed.used += 4
            instrument.shallowest = 0xFFFF
        instrument.marks |= streams
    return 0


cdef inline int mark_book(State* s, uint32_t number, uint32_t rank) noexcept nogil:
    cdef Instrument* instrument = instrument_at(s, number)
    instrument.ts = s.ts
    if s.listening & BOOK and rank < s.listened_levels:
        mark(s, number, BOOK)
        if rank < instrument.shallowest:
            instrument.shallowest = rank
    return 0
