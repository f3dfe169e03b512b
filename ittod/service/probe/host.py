"""Checks the settings of this host that a feed depends on."""

import os
import shutil
import socket
from collections.abc import Iterator
from pathlib import Path

from ittod.service.config import ChannelConfig, LineConfig
from ittod.service.config.loading import Loaded
from ittod.service.probe.results import Result
from ittod.transport.udp import InterfaceError, interface_index, interface_towards, is_running, largest_buffer

_STRICT = 1  # of rp_filter
_LITTLE_ROOM = 1 << 30  # bytes, which a busy channel records in under a minute


def check_host(loaded: Loaded, earlier: list[Result]) -> list[Result]:
    heard = {(result.channel, result.address) for result in earlier if result.source == "line" and result.detail}
    results: list[Result] = []
    for channel in loaded.config.channel:
        if channel.mold is None:
            continue
        for line in channel.mold.lines:
            if line.multicast:
                is_heard = (channel.name, str(line.address)) in heard
                results += _check_interface(channel.name, line, is_heard)
        results.append(_check_buffer(channel, channel.mold.receive_buffer))
    if loaded.record_directory:
        results.append(_check_directory(loaded.record_directory))
    return _without_repeats(results)


def _without_repeats(results: list[Result]) -> list[Result]:
    """Two lines can share an interface. It is reported once, as a failure if it fails for either."""
    failures_last = sorted(results, key=lambda result: not result.ok)
    by_subject = {(result.channel, result.address): result for result in failures_last}
    return list(by_subject.values())


def _check_interface(channel: str, line: LineConfig, is_heard: bool) -> Iterator[Result]:
    group = line.address.host
    try:
        name = socket.if_indextoname(interface_index(line.interface)) if line.interface else interface_towards(group)
    except InterfaceError as error:
        yield Result(channel, "host", f"interface {line.interface}", problem=f"{error}; correct `interface`")
        return
    if name is None:
        yield Result(channel, "host", f"route to {group}", problem="no route covers the group; set `interface`")
        return
    problem = None if is_running(name) else f"it is down; check its cable, and run: ip link set {name} up"
    yield Result(channel, "host", f"interface {name}", "" if problem else "it is up", problem)
    yield _check_reverse_path(channel, name, line.source, is_heard)


def _check_reverse_path(channel: str, interface: str, source: str | None, is_heard: bool) -> Result:
    """The kernel drops a packet whose sender it has no route back to or, in strict mode, none by that interface."""
    mode = max(_sysctl(f"net/ipv4/conf/{name}/rp_filter") for name in ("all", interface))
    result = Result(channel, "host", f"rp_filter on {interface}", ("off", "strict", "loose")[min(mode, 2)])
    if not mode or is_heard:
        return result
    fix = f"sysctl -w net.ipv4.conf.all.rp_filter=0 net.ipv4.conf.{interface}.rp_filter=0"
    way_back = interface_towards(source) if source else None
    if source and (way_back is None or (mode == _STRICT and way_back != interface)):
        result.problem = f"no route to {source} goes by {interface}, so its packets are dropped; add one, or run: {fix}"
    elif source is None and mode == _STRICT:
        result.problem = f"it is strict, which may be why the line is silent; add a route to the sender, or run: {fix}"
    return result


def _check_buffer(channel: ChannelConfig, wanted: int) -> Result:
    granted = largest_buffer(wanted)
    limit = _sysctl("net/core/rmem_max")
    fix = f"sysctl -w net.core.rmem_max={wanted}"
    result = Result(channel.name, "host", "receive buffer", f"{granted:,} bytes for each line")
    if granted < wanted:
        result.problem = f"the kernel grants {granted:,} of {wanted:,} bytes, so bursts may be dropped; run: {fix}"
    elif 0 < limit < wanted:
        result.detail += f", but only {limit:,} to a daemon that is not root, unless you run: {fix}"
    return result


def _check_directory(directory: Path) -> Result:
    result = Result(None, "host", str(directory))
    nearest = next(path for path in (directory, *directory.absolute().parents) if os.path.exists(path))
    if not nearest.is_dir():
        result.problem = f"{nearest} is not a directory; correct [record] directory"
    elif not os.access(nearest, os.W_OK | os.X_OK):
        result.problem = f"this user cannot record in {nearest}; change its owner, or probe as the daemon's user"
    else:
        free = shutil.disk_usage(nearest).free
        result.detail = f"writable, with {free / 1e9:,.1f} GB free"
        if free < _LITTLE_ROOM:
            result.problem = f"only {free / 1e6:,.0f} MB are free; make room, or set `keep_days`"
    return result


def _sysctl(name: str) -> int:
    """0 if it cannot be read, as in some containers."""
    try:
        return int(Path("/proc/sys", name).read_text())
    except (OSError, ValueError):
        return 0
