"""Gives a channel real sockets and a real clock."""

import asyncio
from functools import partial
from math import inf
from time import monotonic, time_ns
from typing import Any

from ittod.channel.channel import Channel
from ittod.ledger.reporter import State
from ittod.service.config import ChannelConfig
from ittod.service.config.loading import Logins
from ittod.service.delays import Delays
from ittod.service.line_socket import LineSocket
from ittod.service.wiring import Wiring, setup_of
from ittod.transport.udp import LineError

_SPIN_SECONDS = 0.0002  # of busy polling, between the turns that the event loop gets
_SHARED_TICK = 0.25  # seconds, as between the turns of a channel at rest


def _on_shared_tick(deadline: float, now: float) -> float:
    """Brings a distant deadline forward to a tick, so that one waking of the daemon serves all its quiet channels."""
    tick = deadline - deadline % _SHARED_TICK
    return tick if tick - now > _SHARED_TICK / 4 else deadline


class Runner:
    def __init__(self, config: ChannelConfig, logins: Logins) -> None:
        self.config = config
        self._wiring = Wiring(config, self._poll, self._answers)
        self.channel = Channel(config.name, setup_of(config, logins), self._wiring)
        self._lines: list[LineSocket] = []
        if mold := config.mold:
            for index, (line, settings) in enumerate(zip(self.channel.sources.lines, mold.lines, strict=True)):
                deliver = partial(self._datagrams, index)
                self._lines.append(LineSocket(line, settings, mold.receive_buffer, deliver, self._wiring.note))
        self._delays = Delays(self.channel.ledger, len(self._lines), time_ns())
        self._timer: asyncio.Handle | None = None
        self._timer_at = inf
        self._looked_at = monotonic()
        self._messages_then = 0
        self._rate = 0.0
        self._started_at = inf
        self.is_running = False

    def try_lines(self) -> None:
        """Raises LineError now, for lines that are to be opened later."""
        try:
            for line in self._lines:
                line.try_opening()
        except LineError as error:
            raise LineError(f"channel {self.config.name}: {error}") from None

    def start(self) -> None:
        self._loop = asyncio.get_running_loop()
        self.is_running = True
        self._started_at = monotonic()
        for line in self._lines:
            line.open(self._started_at)
        self._wiring.open()
        self._poll()
        if self.config.mold and self.config.mold.busy_poll:
            self._loop.call_soon(self._spin)

    def stop(self) -> None:
        self.is_running = False
        if self._timer:
            self._timer.cancel()
        for line in self._lines:
            line.close()
        self._wiring.close()
        self.channel.close(monotonic())

    def _spin(self) -> None:
        """Reads the lines over and over, which saves the time that the kernel takes to wake the daemon."""
        readers = [line.reader for line in self._lines if line.reader]
        until = monotonic() + _SPIN_SECONDS
        while self.is_running and monotonic() < until:
            for reader in readers:
                reader.read()
        if self.is_running:
            self._loop.call_soon(self._spin)

    def _datagrams(self, line: int, datagrams: list[bytes], times: bytes, waited: float) -> None:
        self.channel.handle_datagrams(line, datagrams, monotonic(), times, waited)
        self._delays.received(line, datagrams, times, time_ns())
        if self.channel.deadline < self._timer_at:
            self._schedule()

    def _answers(self, server: int, datagrams: list[bytes], times: bytes, _: float) -> None:
        self.channel.handle_answers(server, datagrams, monotonic(), times)
        self._delays.published(time_ns())
        self._schedule()

    def _poll(self) -> None:
        if self.is_running:
            self.channel.ledger.wall_clock = time_ns()
            self.channel.poll(monotonic())
            self._delays.published(time_ns())
            self._schedule()

    def _schedule(self) -> None:
        if self.channel.deadline < self._timer_at:
            if self._timer:
                self._timer.cancel()
            now = monotonic()
            self._timer_at = _on_shared_tick(self.channel.deadline, now)
            self._timer = self._loop.call_later(max(self._timer_at - now, 0), self._ring)

    def _ring(self) -> None:
        self._timer = None
        self._timer_at = inf
        self._poll()

    def look_around(self) -> None:
        """Once a second: measures the rate, keeps the lines open, and logs what has become of each."""
        now = monotonic()
        self._rate = (self.channel.messages - self._messages_then) / (now - self._looked_at)
        self._looked_at = now
        self._messages_then = self.channel.messages
        if not self.is_running:
            return
        self.channel.check_delay(now)
        # Lines are not blamed for a silence at the start, or while their datagrams may be lying unread.
        may_blame = now - self._started_at >= self.config.limits.line_timeout and not self.channel.is_settling(now)
        for socket, line in zip(self._lines, self.channel.sources.lines, strict=True):
            socket.keep_open(now)
            socket.log_drops()
            if may_blame:
                is_silent = now - line.heard_at >= self.config.limits.line_timeout
                socket.log_silence(is_silent, is_expected=self.channel.state is State.ENDED)

    def status(self) -> dict[str, Any]:
        status = self.channel.status(monotonic())
        for index, (facts, line) in enumerate(zip(status["lines"], self._lines, strict=True)):
            facts["kernel_drops"] = line.drops
            facts["exchange_delay"] = self._delays.of_line(index).status()
        return status | {"rate": round(self._rate), "publication_delay": self._delays.publication.status()}
