"""What networks do to frames: tags, tunnels, fragments and TCP. Written from the standards, apart from the readers."""

import struct

from tests.harness import body

MACS = bytes.fromhex("01005e7c0001020000000001")
SOUP_SERVER, GLIMPSE_SERVER = ("192.0.2.20", 9000), ("192.0.2.21", 9001)


def host(text):
    return bytes(map(int, text.split(".")))


def ipv4(protocol, payload, source="192.0.2.1", destination="192.0.2.2", identification=0):
    header = struct.pack(">BxHHHBB2x", 0x45, 20 + len(payload), identification, 0, 9, protocol)
    return MACS + b"\x08\x00" + header + host(source) + host(destination) + payload


def ipv6(protocol, payload):
    addresses = b"".join(bytes.fromhex("20010db8") + bytes(11) + last for last in (b"\1", b"\2"))
    return MACS + b"\x86\xdd" + struct.pack(">IHBB", 6 << 28, len(payload), protocol, 9) + addresses + payload


def udp(port, payload):
    return struct.pack(">4H", 50000, port, 8 + len(payload), 0) + payload


def tagged(tag):
    return lambda frame: frame[:12] + bytes.fromhex(tag) + frame[12:]


def gre(header):
    """`header` is all that comes between the outer IP header and the mirrored frame."""
    return lambda frame: ipv4(47, bytes.fromhex(header) + frame)


# Each takes an Ethernet frame and gives another. With it is a protocol that tshark should find, if it knows one.
WRAPPERS = {
    "vlan": (tagged("8100 008d"), "vlan"),
    "vn-tag": (tagged("8926 00000001"), "vntag"),
    "e-tag": (tagged("893f 000000010000"), "etag"),
    "arista 64": (tagged("d28b 0001 0010 6b0ed9e800000005"), "avsp"),
    "arista 48": (tagged("d28b 0001 0020 d9e800000005"), "avsp"),
    "arista 64 utc": (tagged("d28b 0001 0110 6b0ed9e800000005"), "avsp"),
    "cisco metadata": (tagged("8909 010100010002"), "cmd"),
    "cisco ttag": (tagged("8905 000000012345"), None),
    "trailer": (lambda frame: frame + bytes(range(16)), None),
    "mpls pseudowire": (lambda frame: MACS + bytes.fromhex("8847 00010040 00020140 00000000") + frame, "mpls"),
    "gre": (lambda frame: ipv4(47, b"\0\0" + frame[12:]), "gre"),
    "gre bridging": (gre("0000 6558"), "gre"),
    "gre checksum": (gre("8000 6558 00000000"), "gre"),
    "gre key and number": (gre("3000 6558 00000007 00000009"), "gre"),
    "gre all options": (gre("b000 6558 00000000 00000007 00000009"), "gre"),
    "gre routing": (gre("4000 6558 00000000 08000004c0000209 00000000"), "gre"),
    "erspan 1": (gre("0000 88be"), "erspan"),
    "erspan 2": (gre("1000 88be 00000001 10010001 00000000"), "erspan"),
    "erspan 3": (gre("1000 22eb 00000001 20010001 00000005 00000006"), "erspan"),
    "erspan 3 subheader": (gre("1000 22eb 00000001 20010001 00000005 00000007 0c00000100000002"), "erspan"),
    "vxlan": (lambda frame: ipv4(17, udp(4789, bytes.fromhex("08000000 00002a00") + frame)), "vxlan"),
    "vxlan over ipv6": (lambda frame: ipv6(17, udp(4789, bytes.fromhex("08000000 00002a00") + frame)), "vxlan"),
    "geneve": (lambda frame: ipv4(17, udp(6081, bytes.fromhex("01006558 00002a00 ffff0100") + frame)), "geneve"),
}


def fragments(frame, size, identification):
    """For an untagged IPv4 frame that is no fragment yet. Any other is left whole."""
    if frame[12:15] != b"\x08\x00\x45" or int.from_bytes(frame[20:22]) & 0x3FFF:
        return [frame]
    payload = frame[34 : 14 + int.from_bytes(frame[16:18])]
    pieces = []
    for at in range(0, len(payload), size):
        piece = payload[at : at + size]
        flags = at // 8 | (0x2000 if at + size < len(payload) else 0)
        fields = struct.pack(">3H", 20 + len(piece), identification % 65536, flags)
        pieces.append(frame[:16] + fields + frame[22:34] + piece)
    return pieces


def erf(frame, extended=False):
    extension = b"\x10" + bytes(7) if extended else b""
    size = 18 + len(extension) + len(frame)
    header = struct.pack("<Q", 1_700_000_000 << 32) + struct.pack(">BBHHH", 2 | extended << 7, 4, size, 0, len(frame))
    return header + extension + bytes(2) + frame


def soup_bytes(some, first=1, session=b"DAY1", text=False, last=()):
    """What a server sends after a login. `last` are further packets, each with its type."""
    packets = [b"+hello", b"A%10b%*d" % (session, 10 if text else 20, first), *(b"S" + data for data in some), *last]
    return b"".join(packet + b"\n" for packet in packets) if text else body(*packets)


def login(password=b"HUNTER2", first=1):
    return body(b"L%-6b%-10b%10b%20d" % (b"USER", password, b"", first))


def segment(source, destination, seq, payload=b"", flags=0x18):
    header = struct.pack(">HHIIBBH4x", source[1], destination[1], seq % 2**32, 1, 5 << 4, flags, 65535)
    return ipv4(6, header + payload, source[0], destination[0])


def connection(data, server=SOUP_SERVER, *, start=0.0, pace=0.0001, size=500, origin=1000, port=40001, whole=True):
    """Timed frames of a connection on which the server sends `data`. Unless `whole`, only those that hold it."""
    client = "192.0.2.7", port
    sent = [segment(server, client, origin + 1 + at, data[at : at + size]) for at in range(0, len(data), size)]
    if whole:
        opening = [
            segment(client, server, 77, flags=0x02),
            segment(server, client, origin, flags=0x12),
            segment(client, server, 78, login()),
        ]
        sent = [*opening, *sent, segment(server, client, origin + 1 + len(data), flags=0x11)]
    return [(start + index * pace, frame) for index, frame in enumerate(sent)]


def in_time_order(*timed):
    return sorted((each for some in timed for each in some), key=lambda each: each[0])
