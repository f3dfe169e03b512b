# Takes the headers off a frame, one at a time, down to its UDP or TCP. Every length is checked before it is used.

from libc.stdint cimport uint8_t, uint32_t

cdef enum Layer:  # What comes next in a frame. The later ones end the search.
    ETHERNET, TYPED, IP, TRANSPORT
    UDP, TCP, FRAGMENT, CUT_SHORT, BAD_HEADER, OTHER_LINK, OTHER_ETHERTYPE, OTHER_PROTOCOL

cdef enum:
    MOST_HEADERS = 64  # A frame with more is taken to be damaged.


cdef struct Place:
    const uint8_t* at
    size_t size  # what was captured from `at` on, without any trailer once that is known
    size_t missing  # the bytes of the innermost IP packet that were not captured
    uint32_t kind  # the link type, EtherType or IP protocol of what is at `at`
    const uint8_t* ip  # the innermost IP header
    const uint8_t* hosts  # its source address, and then its destination address
    size_t host_size


cdef inline uint32_t pair_at(const uint8_t* at) noexcept:
    return at[0] << 8 | at[1]


cdef inline Layer step(Place* place, size_t length, Layer following) noexcept:
    if place.size < length:
        return CUT_SHORT
    place.at += length
    place.size -= length
    return following


cdef inline Layer step_typed(Place* place, size_t length, size_t type_at) noexcept:
    """Passes a header that holds the EtherType of what follows it."""
    if place.size < length:
        return CUT_SHORT
    place.kind = pair_at(place.at + type_at)
    return step(place, length, TYPED)


cdef inline Layer open_erf(Place* place) noexcept:
    """Endace's record header, any extension headers, and the two bytes that pad an Ethernet frame."""
    cdef size_t length = 16
    if place.size < length:
        return CUT_SHORT
    cdef uint8_t record_type = place.at[8] & 0x7F
    cdef bint extended = place.at[8] & 0x80
    while extended:
        if place.size < length + 8:
            return CUT_SHORT
        extended = place.at[length] & 0x80
        length += 8
    if record_type in (2, 11, 16, 20):
        return step(place, length + 2, ETHERNET)
    if record_type in (22, 23):
        return step(place, length, IP)
    return OTHER_LINK


cdef inline Layer open_link(Place* place) noexcept:
    """The numbers are tcpdump's link types. pcap.py lists the same ones."""
    if place.kind == 1:
        return ETHERNET
    if place.kind in (12, 14, 101, 228, 229):  # raw IP
        return IP
    if place.kind in (0, 108):  # BSD loopback
        return step(place, 4, IP)
    if place.kind == 113:  # Linux cooked
        return step_typed(place, 16, 14)
    if place.kind == 276:  # Linux cooked, version 2
        return step_typed(place, 20, 0)
    if place.kind == 197:
        return open_erf(place)
    return OTHER_LINK


cdef inline Layer open_arista(Place* place) noexcept:
    """A subtype, a version that gives the timestamp's width, the timestamp, and an EtherType."""
    if place.size < 4:
        return CUT_SHORT
    if pair_at(place.at) == 1 and place.at[3] >> 4 == 1:
        return step_typed(place, 14, 12)
    if pair_at(place.at) == 1 and place.at[3] >> 4 == 2:
        return step_typed(place, 12, 10)
    return OTHER_ETHERTYPE


cdef inline Layer open_mpls(Place* place) noexcept:
    """Nothing names what follows the last label. IP shows its version, and a pseudowire has a control word."""
    if place.size < 5:
        return CUT_SHORT
    if not place.at[2] & 1:
        return step(place, 4, TYPED)
    if place.at[4] >> 4 in (4, 6):
        return step(place, 4, IP)
    return step(place, 8, ETHERNET)


cdef inline Layer open_erspan_3(Place* place) noexcept:
    if place.size < 12:
        return CUT_SHORT
    cdef bint has_subheader = place.at[11] & 1
    cdef bint mirrors_ip = place.at[10] >> 2 & 0x1F == 2
    return step(place, 20 if has_subheader else 12, IP if mirrors_ip else ETHERNET)


cdef inline Layer open_typed(Place* place) noexcept:
    if place.kind in (0x0800, 0x86DD):
        return IP
    if place.kind in (0x8100, 0x88A8, 0x9100, 0x9200):  # VLAN
        return step_typed(place, 4, 2)
    if place.kind == 0x8926:  # VN-Tag
        return step_typed(place, 6, 4)
    if place.kind in (0x893F, 0x8905, 0x8909):  # 802.1BR's E-Tag, and Cisco's timestamp tag and metadata
        return step_typed(place, 8, 6)
    if place.kind == 0xD28B:
        return open_arista(place)
    if place.kind in (0x8847, 0x8848):
        return open_mpls(place)
    if place.kind == 0x6558:  # Ethernet in GRE or Geneve
        return ETHERNET
    if place.kind == 0x88BE:  # ERSPAN II
        return step(place, 8, ETHERNET)
    if place.kind == 0x22EB:
        return open_erspan_3(place)
    return OTHER_ETHERTYPE


cdef inline void limit(Place* place, size_t length) noexcept:
    """A length of zero was blanked, or left for the network card to fill in."""
    place.missing = 0
    if length > place.size:
        place.missing = length - place.size
    elif length:
        place.size = length


cdef inline Layer open_ip(Place* place) noexcept:
    cdef const uint8_t* header = place.at
    cdef size_t header_size, length
    if place.size < 20:
        return CUT_SHORT
    place.ip = header
    if header[0] >> 4 == 6:
        length = pair_at(header + 4)
        limit(place, length + 40 if length else 0)
        place.kind = header[6]
        place.hosts = header + 8
        place.host_size = 16
        return step(place, 40, TRANSPORT)
    header_size = (header[0] & 15) * 4
    length = pair_at(header + 2)
    if header[0] >> 4 != 4 or header_size < 20 or 0 < length < header_size:
        return BAD_HEADER
    limit(place, length)
    place.kind = header[9]
    place.hosts = header + 12
    place.host_size = 4
    return step(place, header_size, FRAGMENT if pair_at(header + 6) & 0x3FFF else TRANSPORT)


cdef inline Layer open_gre(Place* place) noexcept:
    cdef size_t length = 4
    if place.size < length:
        return CUT_SHORT
    cdef uint8_t flags = place.at[0]
    cdef bint routed = flags & 0x40, numbered = flags & 0x10
    if place.at[1] & 7:  # Later versions carry PPP.
        return OTHER_PROTOCOL
    length += 4 if flags & 0xC0 else 0  # checksum and offset
    length += 4 if flags & 0x20 else 0  # key
    length += 4 if numbered else 0
    while routed:
        if place.size < length + 4:
            return CUT_SHORT
        routed = place.at[length + 3] > 0
        length += 4 + place.at[length + 3]
    if pair_at(place.at + 2) == 0x88BE and not numbered:  # ERSPAN I has no header of its own.
        return step(place, length, ETHERNET)
    return step_typed(place, length, 2)


cdef inline Layer open_udp(Place* place) noexcept:
    """VXLAN is known by its flags, since sites choose its port. No Mold session starts with such a byte."""
    if place.size < 8:
        return CUT_SHORT
    if place.size < 8 + 8 + 14:
        return UDP
    cdef const uint8_t* payload = place.at + 8
    cdef uint32_t port = pair_at(place.at + 2)
    if payload[0] == 8 and payload[1] == payload[2] == payload[3] == payload[7] == 0:
        return step(place, 16, ETHERNET)
    if port in (4789, 8472) and payload[0] & 0x7F == 8:
        return step(place, 16, ETHERNET)
    if port == 6081 and payload[0] < 0x40 and pair_at(payload + 2) in (0x6558, 0x0800):  # Geneve
        return step_typed(place, 16 + 4 * payload[0], 10)
    return UDP


cdef inline Layer open_transport(Place* place) noexcept:
    if place.kind == 17:
        return open_udp(place)
    if place.kind == 6:
        return TCP
    if place.kind == 47:
        return open_gre(place)
    if place.kind in (4, 41):  # IP in IP
        return IP
    return OTHER_PROTOCOL


cdef inline Layer unwrap(Place* place, Layer layer) noexcept:
    cdef int _
    for _ in range(MOST_HEADERS):
        if layer == ETHERNET:
            layer = step_typed(place, 14, 12)
        if layer == TYPED:
            layer = open_typed(place)
        if layer == IP:
            layer = open_ip(place)
        if layer == TRANSPORT:
            layer = open_transport(place)
        if layer >= UDP:
            return layer
    return BAD_HEADER
