"""One line's socket, which is opened again when its interface comes, goes or is made anew."""

from math import inf

from ittod.channel.ports import Level, Note
from ittod.channel.sources.line import Line
from ittod.service.config import LineConfig
from ittod.transport.endpoints import DatagramReader, Deliver
from ittod.transport.udp import InterfaceError, LineError, granted_buffer, interface_index, kernel_drops, open_line

_REJOIN_SECONDS = 5.0  # of silence; the kernel says nothing when it drops a membership along with its interface
SILENT_GROUP = (
    "check that `interface` is the one the feed arrives on, that a route covers the group and its source, that "
    "reverse-path filtering (sysctl net.ipv4.conf.*.rp_filter) is off or loose, and that no firewall drops UDP or IGMP"
)


class LineSocket:
    def __init__(self, line: Line, config: LineConfig, buffer: int, deliver: Deliver, note: Note) -> None:
        self.reader: DatagramReader | None = None
        self._line = line
        self._config = config
        self._buffer = buffer
        self._deliver = deliver
        self._note = note
        self._interface: int | None = None
        self._earlier_drops = 0  # on the sockets that this one replaced
        self._logged_drops = 0
        self._was_silent = False
        self._packets = 0
        self._active_at = -inf
        self._has_checked_buffer = False

    def try_opening(self) -> None:
        """Raises LineError now for a fault that waiting would not mend, such as a port that another program has."""
        try:
            open_line(*self._config.address, self._config.interface, self._config.source, 4096).close()
        except InterfaceError:
            return

    def open(self, now: float) -> None:
        """The new socket joins the group before the old one leaves it, so that the switch keeps sending."""
        config = self._config
        self._active_at = now
        try:
            sock = open_line(*config.address, config.interface, config.source, self._buffer)
        except LineError as error:
            self.close()
            if self._line.problem != str(error):
                self._line.problem = str(error)
                self._log("error", "line_unavailable", reason=str(error))
            return
        self.close()
        self.reader = DatagramReader(sock, self._deliver)
        self._interface = self._present_interface()
        if self._line.problem:
            self._line.problem = None
            self._log("info", "line_opened")
        if not self._has_checked_buffer and (granted := granted_buffer(sock)) < self._buffer:
            fix = f"raise the limit: sysctl -w net.core.rmem_max={self._buffer}"
            self._log("warning", "small_receive_buffer", asked=self._buffer, granted=granted, fix=fix)
        self._has_checked_buffer = True

    def close(self) -> None:
        if self.reader:
            self._earlier_drops += kernel_drops(self.reader.socket)
            self.reader.close()
            self.reader = None

    def _present_interface(self) -> int | None:
        try:
            return interface_index(self._config.interface) if self._config.interface else None
        except InterfaceError:
            return None

    @property
    def drops(self) -> int:
        return self._earlier_drops + (kernel_drops(self.reader.socket) if self.reader else 0)

    def keep_open(self, now: float) -> None:
        """Call it once a second."""
        if self.reader and self._config.multicast:
            self.reader.read()
        if self._line.packets != self._packets:
            self._packets = self._line.packets
            self._active_at = now
        has_moved = self._present_interface() != self._interface
        is_idle = now - self._active_at >= _REJOIN_SECONDS
        if self.reader is None or (self._config.multicast and (has_moved or is_idle)):
            self.open(now)

    def log_drops(self) -> None:
        if self.drops > self._logged_drops:
            self._logged_drops = self.drops
            self._log("warning", "kernel_drops", total=self._logged_drops)

    def log_silence(self, is_silent: bool, is_expected: bool) -> None:
        if is_silent == self._was_silent:
            return
        self._was_silent = is_silent
        if not is_silent:
            self._log("info", "line_heard")
        elif self._line.packets or not self._config.multicast:
            self._log("info" if is_expected else "warning", "line_silent")
        else:
            self._log("warning", "line_silent", hint=f"if the exchange is up, {SILENT_GROUP}")

    def _log(self, level: Level, event: str, **facts: object) -> None:
        self._note(level, event, line=self._line.name, address=self._line.address, **facts)
