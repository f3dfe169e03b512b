"""Sorts captured frames into UDP flows and TCP segments. A datagram costs no Python object and no copy."""

cimport cython
from cpython.mem cimport PyMem_Free, PyMem_Realloc
from libc.stdint cimport uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy

from ittod.files.capture.network cimport wrappers
from ittod.files.capture.network.frames cimport Frame, Frames
from ittod.files.capture.network.wrappers cimport Layer, Place, open_link, pair_at, unwrap
from ittod.transport.framing cimport Datagram, read_datagrams

cdef enum:
    REMEMBERED_FLOWS = 64
    MOST_REASSEMBLIES = 4  # for one frame, when tunnels and what they carry are all in fragments
    FRAME_OVERHEAD = 100  # bytes of record header and bookkeeping
    MOLD_HEADER = 20


@cython.final
cdef class Datagrams:
    cdef Datagram* items
    cdef size_t count, room
    cdef list buffers  # that `items` point into

    def __dealloc__(self):
        PyMem_Free(self.items)

    def __len__(self):
        return self.count

    cdef int add(self, const uint8_t* data, size_t size, uint64_t time) except -1:
        cdef Datagram* larger
        if self.count == self.room:
            larger = <Datagram*>PyMem_Realloc(self.items, (4 * self.room + 4) * sizeof(Datagram))
            if larger == NULL:
                raise MemoryError()
            self.items = larger
            self.room = 4 * self.room + 4
        self.items[self.count] = Datagram(data, size, time)
        self.count += 1
        return 0

    def payloads(self, size_t most):
        return [self.items[index].data[:self.items[index].size] for index in range(min(most, self.count))]

    def mold(self, bint little, uint64_t number_from=0):
        cdef bint timed = self.count > 0 and self.items[self.count - 1].time > 0
        return read_datagrams(self.items, self.count, little, timed, number_from)


cdef bytes address_at(const Place* place, int end):
    """The source if `end` is 0, and the destination if it is 1."""
    cdef const uint8_t* host = place.hosts + end * place.host_size
    return host[:place.host_size] + (place.at + 2 * end)[:2]


@cython.final
cdef class Burst:
    cdef readonly uint64_t start, end
    cdef readonly size_t size
    cdef readonly dict flows, others
    cdef readonly list segments, snapped
    cdef list buffers
    # The IPv4 flows met lately, so that most datagrams need no look-up in `flows`.
    cdef uint64_t remembered_keys[REMEMBERED_FLOWS]
    cdef list remembered

    def __cinit__(self, uint64_t start, uint64_t end):
        self.start = start
        self.end = end
        self.flows = {}
        self.others = {}
        self.segments = []
        self.snapped = []
        self.buffers = []
        self.remembered = [None] * REMEMBERED_FLOWS

    def add(self, Frames frames not None, reassemble):
        cdef const Frame* frame
        cdef Place place
        cdef Layer layer
        cdef size_t index
        self.buffers.append(frames.data)
        for index in range(frames.count):
            frame = frames.items + index
            self.size += frame.size + FRAME_OVERHEAD
            place = Place(frame.data, frame.size, 0, frame.link, NULL, NULL, 0)
            layer = unwrap(&place, open_link(&place))
            if layer == wrappers.FRAGMENT:
                layer = self.join_fragments(&place, frame.time, reassemble)
            if layer == wrappers.UDP:
                self.add_datagram(&place, frame.time)
            elif layer == wrappers.TCP:
                self.add_segment(&place, frame.time)
            elif layer != wrappers.FRAGMENT:
                self.pass_over(layer, place.kind)

    cdef Layer join_fragments(self, Place* place, uint64_t time, reassemble) except *:
        """What the whole datagram holds, or FRAGMENT while it is not whole."""
        cdef bytes whole
        cdef Layer layer
        cdef uint32_t flags_and_offset
        for _ in range(MOST_REASSEMBLIES):
            if place.missing:
                return wrappers.CUT_SHORT
            flags_and_offset = pair_at(place.ip + 6)
            key = place.hosts[:8] + place.ip[4:6] + place.ip[9:10]
            more = flags_and_offset & 0x2000 != 0
            whole = reassemble(key, (flags_and_offset & 0x1FFF) * 8, more, place.at[:place.size], time)
            if whole is None:
                return wrappers.FRAGMENT
            self.buffers.append(whole)
            place.at = whole
            place.size = len(whole)
            layer = unwrap(place, wrappers.TRANSPORT)
            if layer != wrappers.FRAGMENT:
                return layer
        return wrappers.BAD_HEADER

    cdef Datagrams flow_of(self, const Place* place):
        cdef uint32_t host
        cdef uint64_t key = 0
        cdef size_t slot = 0
        if place.host_size == 4:
            memcpy(&host, place.hosts + 4, 4)
            key = 1ULL << 48 | <uint64_t>pair_at(place.at + 2) << 32 | host
            slot = (key * 0x9E3779B97F4A7C15ULL >> 32) % REMEMBERED_FLOWS
            if self.remembered_keys[slot] == key:
                return <Datagrams>self.remembered[slot]
        destination = address_at(place, 1)
        cdef Datagrams flow = self.flows.get(destination)
        if flow is None:
            flow = self.flows[destination] = Datagrams.__new__(Datagrams)
            flow.buffers = self.buffers
        self.remembered_keys[slot] = key
        self.remembered[slot] = flow
        return flow

    cdef int add_datagram(self, const Place* place, uint64_t time) except -1:
        cdef size_t length = pair_at(place.at + 4) or place.size + place.missing  # Zero is a blanked length.
        if length < 8:
            return self.pass_over(wrappers.BAD_HEADER, 0)
        if length > place.size:
            self.snapped.append((address_at(place, 1), place.at[8:min(place.size, <size_t>(8 + MOLD_HEADER))]))
            return 0
        return self.flow_of(place).add(place.at + 8, length - 8, time)

    cdef int add_segment(self, const Place* place, uint64_t time) except -1:
        if place.size < 20:
            return self.pass_over(wrappers.CUT_SHORT, 0)
        cdef size_t header_size = (place.at[12] >> 4) * 4
        cdef size_t length = place.size + place.missing
        if not 20 <= header_size <= length:
            return self.pass_over(wrappers.BAD_HEADER, 0)
        cdef uint32_t seq = pair_at(place.at + 4) << 16 | pair_at(place.at + 6)
        cdef bytes payload = place.at[min(header_size, place.size):place.size]
        cdef size_t missing = length - header_size - len(payload)
        self.segments.append((address_at(place, 0), address_at(place, 1), seq, place.at[13], payload, missing, time))
        return 0

    cdef int pass_over(self, Layer layer, uint32_t kind) except -1:
        if layer == wrappers.CUT_SHORT:
            self.snapped.append((b"", b""))
            return 0
        if layer == wrappers.OTHER_LINK:
            key = "link type", kind
        elif layer == wrappers.OTHER_ETHERTYPE:
            key = "EtherType", kind if kind >= 0x600 else 0  # A smaller number is a length.
        elif layer == wrappers.OTHER_PROTOCOL:
            key = "IP protocol", kind
        else:
            key = "bad header", 0
        self.others[key] = self.others.get(key, 0) + 1
        return 0
