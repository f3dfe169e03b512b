"""Sums on the times at which messages arrived. `times` is as in `Run.times`, and `end` follows its last message."""

cimport cython
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.stdint cimport UINT64_MAX, uint64_t
from libc.stdlib cimport calloc, free

from ittod.transport.framing cimport Receipt

cdef enum:
    RACE_SLOTS = 1 << 18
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


cdef struct Finish:  # of one message
    uint64_t seq
    uint64_t first, second  # the two earliest times, on different lines
    size_t line  # the one that was first


cdef struct Score:
    uint64_t wins, largest_lead
    double leads


@cython.final
cdef class Race:
    cdef Finish* finishes
    cdef Score* scores
    cdef size_t lines

    def __cinit__(self, size_t lines):
        self.lines = lines
        self.finishes = <Finish*>calloc(RACE_SLOTS, sizeof(Finish))
        self.scores = <Score*>calloc(lines + 1, sizeof(Score))
        if self.finishes == NULL or self.scores == NULL:
            raise MemoryError()

    def __dealloc__(self):
        free(self.finishes)
        free(self.scores)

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
        cdef Finish* finish = self.finishes + seq % RACE_SLOTS
        if finish.seq != seq:
            self.score(finish)
            finish[0] = Finish(seq, time, UINT64_MAX, line)
        elif line != finish.line and time < finish.first:
            finish[0] = Finish(seq, time, finish.first, line)
        elif line != finish.line:
            finish.second = min(finish.second, time)

    cdef void score(self, Finish* finish) noexcept:
        cdef Score* score = self.scores + finish.line
        if finish.seq and finish.first < finish.second < UINT64_MAX:
            score.wins += 1
            score.leads += finish.second - finish.first
            score.largest_lead = max(score.largest_lead, finish.second - finish.first)

    def settle(self):
        cdef int index
        for index in range(RACE_SLOTS):
            if self.finishes[index].seq:
                self.score(self.finishes + index)
                self.finishes[index].seq = 0
        return [(score.wins, int(score.leads), score.largest_lead) for score in self.scores[:self.lines]]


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
