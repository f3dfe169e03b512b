"""Sums on the times at which messages arrived. `times` is as in `Run.times`, and `end` follows its last message."""

cimport cython
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.stdint cimport UINT64_MAX, uint64_t
from libc.stdlib cimport calloc, free

from ittod.transport.framing cimport Receipt

cdef enum:
    ARRIVAL_SLOTS = 1 << 18
    PEAK_SLOTS = 1 << 14  # periods, so that a message which fills a gap late still counts in its own


cdef inline const Receipt* receipts_of(bytes times) noexcept:
    return <const Receipt*>PyBytes_AS_STRING(times)


cdef inline size_t count_of(bytes times) noexcept:
    return len(times) // sizeof(Receipt)


cdef inline uint64_t end_of(const Receipt* receipts, size_t index, size_t count, uint64_t end) noexcept:
    return min(receipts[index + 1].seq, end) if index + 1 < count else end


def earliest(bytes times not None, uint64_t end, bytes other not None, uint64_t other_end):
    cdef const Receipt* ours = receipts_of(times)
    cdef const Receipt* theirs = receipts_of(other)
    cdef size_t our_count = count_of(times), their_count = count_of(other), our = 0, their = 0, used = 0
    if not our_count or not their_count:
        return times
    cdef size_t room = our_count + their_count + 1
    cdef bytes merged = PyBytes_FromStringAndSize(NULL, room * sizeof(Receipt))
    cdef Receipt* out = <Receipt*>receipts_of(merged)
    cdef uint64_t seq = ours[0].seq, following, time
    while seq < end and used < room:
        while our + 1 < our_count and ours[our + 1].seq <= seq:
            our += 1
        while their + 1 < their_count and theirs[their + 1].seq <= seq:
            their += 1
        time = ours[our].time
        following = end_of(ours, our, our_count, end)
        if seq < theirs[their].seq:
            following = min(following, theirs[their].seq)
        elif seq < other_end:
            time = min(time, theirs[their].time)
            following = min(following, end_of(theirs, their, their_count, other_end))
        if not used or out[used - 1].time != time:
            out[used] = Receipt(seq, time)
            used += 1
        seq = following
    return merged[:used * sizeof(Receipt)]


cdef struct Arrival:  # of one message
    uint64_t seq
    uint64_t first, second  # the two earliest times, on different lines
    size_t line  # the one that was first


cdef struct LineLead:
    uint64_t wins, largest_lead
    double leads


@cython.final
cdef class LineComparison:
    cdef Arrival* arrivals
    cdef LineLead* leads_by_line
    cdef size_t lines

    def __cinit__(self, size_t lines):
        self.lines = lines
        self.arrivals = <Arrival*>calloc(ARRIVAL_SLOTS, sizeof(Arrival))
        self.leads_by_line = <LineLead*>calloc(lines + 1, sizeof(LineLead))
        if self.arrivals == NULL or self.leads_by_line == NULL:
            raise MemoryError()

    def __dealloc__(self):
        free(self.arrivals)
        free(self.leads_by_line)

    def add(self, size_t line, bytes times not None, uint64_t end):
        cdef const Receipt* receipts = receipts_of(times)
        cdef size_t index, count = count_of(times)
        cdef uint64_t seq
        if line >= self.lines:
            raise IndexError("there is no such line")
        for index in range(count):
            for seq in range(receipts[index].seq, end_of(receipts, index, count, end)):
                self.arrive(line, seq, receipts[index].time)

    cdef void arrive(self, size_t line, uint64_t seq, uint64_t time) noexcept:
        cdef Arrival* arrival = self.arrivals + seq % ARRIVAL_SLOTS
        if arrival.seq != seq:
            self.count_lead(arrival)
            arrival[0] = Arrival(seq, time, UINT64_MAX, line)
        elif line != arrival.line and time < arrival.first:
            arrival[0] = Arrival(seq, time, arrival.first, line)
        elif line != arrival.line:
            arrival.second = min(arrival.second, time)

    cdef void count_lead(self, Arrival* arrival) noexcept:
        cdef LineLead* lead = self.leads_by_line + arrival.line
        if arrival.seq and arrival.first < arrival.second < UINT64_MAX:
            lead.wins += 1
            lead.leads += arrival.second - arrival.first
            lead.largest_lead = max(lead.largest_lead, arrival.second - arrival.first)

    def settle(self):
        cdef int index
        for index in range(ARRIVAL_SLOTS):
            if self.arrivals[index].seq:
                self.count_lead(self.arrivals + index)
                self.arrivals[index].seq = 0
        return [(lead.wins, int(lead.leads), lead.largest_lead) for lead in self.leads_by_line[:self.lines]]


@cython.final
cdef class Peak:
    cdef readonly uint64_t most, at
    cdef uint64_t period
    cdef uint64_t numbers[PEAK_SLOTS]
    cdef uint64_t counts[PEAK_SLOTS]

    def __cinit__(self, uint64_t period):
        self.period = period or 1

    def add(self, bytes times not None, uint64_t end):
        cdef const Receipt* receipts = receipts_of(times)
        cdef size_t index, slot, count = count_of(times)
        cdef uint64_t number
        for index in range(count):
            number = receipts[index].time // self.period
            slot = number % PEAK_SLOTS
            if self.numbers[slot] != number:
                self.numbers[slot] = number
                self.counts[slot] = 0
            self.counts[slot] += end_of(receipts, index, count, end) - receipts[index].seq
            if self.counts[slot] > self.most:
                self.most = self.counts[slot]
                self.at = number * self.period
