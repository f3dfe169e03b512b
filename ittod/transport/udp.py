"""Opens the sockets of Mold lines."""

import array
import errno
import fcntl
import socket
import struct
from ipaddress import IPv4Address

_SO_RCVBUFFORCE = 33
_SO_MEMINFO = 55
_IP_MULTICAST_ALL = 49
_MCAST_JOIN_GROUP = 42
_MCAST_JOIN_SOURCE_GROUP = 46
_SIOCGIFCONF = 0x8912
_SIOCGIFFLAGS = 0x8913
_IFF_RUNNING = 0x40

_IFCONF = struct.Struct("@iP")  # the length and the address of an array of `struct ifreq`
_IFREQ_ADDRESS = struct.Struct("16s4x4s16x")  # an interface's label and its IPv4 address
_MOST_ADDRESSES = 1024
_MEMINFO_DROPS = struct.Struct("32xI")  # SK_MEMINFO_DROPS is the ninth counter.


class LineError(Exception):
    """A line cannot be opened as things are on this host."""


class InterfaceError(LineError):
    """The interface, address or route that it needs is not there, and may come later."""


def open_line(host: str, port: int, interface: str | None, source: str | None, buffer: int) -> socket.socket:
    sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
    multicast = IPv4Address(host).is_multicast
    try:
        _ask_for_buffer(sock, buffer)
        if multicast:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            sock.setsockopt(socket.IPPROTO_IP, _IP_MULTICAST_ALL, 0)
        sock.bind((host, port))  # Bound to the wildcard, it would hear every group on its port.
        if multicast:
            _join_group(sock, host, interface, source)
    except (OSError, LineError) as error:
        sock.close()
        may_come_later = isinstance(error, LineError) or error.errno in (errno.ENODEV, errno.EADDRNOTAVAIL)
        kind = InterfaceError if may_come_later else LineError
        raise kind(f"cannot listen on {host}:{port}: {_explain(error)}") from None
    return sock


def _join_group(sock: socket.socket, group: str, interface: str | None, source: str | None) -> None:
    """The request is a `struct group_req`, or with a source a `struct group_source_req`."""
    index = interface_index(interface) if interface else 0  # With 0, the routes choose the interface.
    request = struct.pack("@I0L", index) + _sockaddr_storage(group)
    if source:
        sock.setsockopt(socket.IPPROTO_IP, _MCAST_JOIN_SOURCE_GROUP, request + _sockaddr_storage(source))
    else:
        sock.setsockopt(socket.IPPROTO_IP, _MCAST_JOIN_GROUP, request)


def _explain(error: OSError | LineError) -> str:
    if isinstance(error, LineError):
        return str(error)
    return {
        errno.ENODEV: "no route covers the group; set `interface`",
        errno.EADDRINUSE: "another program has that port",
        errno.EADDRNOTAVAIL: "it is neither a multicast group nor an address of this host",
        errno.ENOBUFS: "too many groups are joined; raise the sysctl net.ipv4.igmp_max_memberships",
    }.get(error.errno or 0, str(error.strerror))


def _sockaddr_storage(host: str) -> bytes:
    return struct.pack("=HH4s120x", socket.AF_INET, 0, socket.inet_aton(host))


def interface_index(interface: str) -> int:
    """Takes an interface's name, or one of its addresses."""
    name = _interface_by_address().get(interface, interface)
    try:
        return socket.if_nametoindex(name)
    except OSError:
        have = ", ".join(sorted({*_interface_by_address().values(), *_interface_names()}))
        raise InterfaceError(f"there is no interface {interface!r}; this host has {have}") from None


def _interface_names() -> list[str]:
    try:
        return [name for _, name in socket.if_nameindex()]
    except OSError:  # It needs netlink, which a sandbox may forbid.
        return []


def _interface_by_address() -> dict[str, str]:
    entries = array.array("B", bytes(_IFREQ_ADDRESS.size * _MOST_ADDRESSES))
    location, room = entries.buffer_info()
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        answer = fcntl.ioctl(sock, _SIOCGIFCONF, _IFCONF.pack(room, location))
    length, _ = _IFCONF.unpack(answer)
    interfaces = {}
    for padded_label, address in _IFREQ_ADDRESS.iter_unpack(entries.tobytes()[:length]):
        label = padded_label.partition(b"\0")[0]
        name = label.partition(b":")[0]  # A second address can have a label such as "eth0:1".
        interfaces[socket.inet_ntoa(address)] = name.decode()
    return interfaces


def interface_towards(host: str) -> str | None:
    """The interface that the routes choose for that address. Nothing is sent."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        try:
            sock.connect((host, 9))
        except OSError:
            return None
        return _interface_by_address().get(sock.getsockname()[0])


def is_running(interface: str) -> bool:
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        answer = fcntl.ioctl(sock, _SIOCGIFFLAGS, struct.pack("16s24x", interface.encode()))
    return bool(struct.unpack("16xH22x", answer)[0] & _IFF_RUNNING)


def _ask_for_buffer(sock: socket.socket, size: int) -> None:
    try:
        sock.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, size)
    except PermissionError:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, size)


def largest_buffer(wanted: int) -> int:
    """What this process would be granted."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        _ask_for_buffer(sock, wanted)
        return granted_buffer(sock)


def granted_buffer(sock: socket.socket) -> int:
    return sock.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) // 2  # Linux doubles it, for its own overhead.


def kernel_drops(sock: socket.socket) -> int:
    """Datagrams that the kernel dropped for want of room in the socket's buffer."""
    (drops,) = _MEMINFO_DROPS.unpack(sock.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO_DROPS.size))
    return int(drops)
