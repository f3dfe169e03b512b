"""Logging that neither fills a disk nor waits for one."""

import contextlib
import faulthandler
import logging
import os
import queue
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import structlog
from structlog.typing import EventDict, Processor

from ittod.service import journald

BURST = 20  # lines of one kind, on one channel; after these, one every REFILL seconds
REFILL = 5.0
_QUEUED_LINES = 10_000  # Past this, lines are dropped, and a later one says how many.

_level = logging.INFO


def set_level(name: str) -> None:
    global _level
    _level = logging.getLevelNamesMapping()[name.upper()]


class _Suppressed(NamedTuple):
    """How many lines of one kind have been held back, and the last of them."""

    lines: int
    method: str
    event: EventDict


class Throttle:
    """Holds back repeats. `release` logs the last of them, so that the log always ends on the true state."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._lock = threading.RLock()
        self._buckets: dict[object, tuple[float, float]] = {}  # for each kind of line: tokens left, and when
        self._suppressed: dict[object, _Suppressed] = {}

    def __call__(self, _: object, method: str, event: EventDict) -> EventDict:
        if logging.getLevelNamesMapping()[method.upper()] < _level:
            raise structlog.DropEvent
        key = event["event"], event.get("channel"), event.get("line")
        now = self._clock()
        with self._lock:
            tokens = self._tokens(key, now)
            earlier = self._suppressed.pop(key, None)
            count = earlier.lines if earlier else 0
            if tokens < 1:
                self._suppressed[key] = _Suppressed(count + 1, method, dict(event))
                raise structlog.DropEvent
            self._buckets[key] = tokens - 1, now
        return {**event, "suppressed": count} if count else event

    def _tokens(self, key: object, now: float) -> float:
        tokens, at = self._buckets.get(key, (BURST, now))
        return min(BURST, tokens + (now - at) / REFILL)

    def release(self) -> None:
        with self._lock:
            for key, (count, method, event) in list(self._suppressed.items()):
                if self._tokens(key, self._clock()) >= 1:
                    # The last line is logged after all, so it no longer counts as suppressed.
                    self._suppressed[key] = _Suppressed(count - 1, method, event)
                    getattr(structlog.get_logger(), method)(**event)


class _Writer:
    """Standard error can block, so a thread writes to it."""

    def __init__(self) -> None:
        self.dropped = 0
        self._lines: queue.Queue[str | None] = queue.Queue(_QUEUED_LINES)
        self._thread = threading.Thread(target=self._write, name="log", daemon=True)
        self._thread.start()

    def msg(self, line: str | None) -> None:
        try:
            self._lines.put_nowait(line)
        except queue.Full:
            self.dropped += 1

    debug = info = warning = error = msg

    def report_drops(self, _: object, __: str, event: EventDict) -> EventDict:
        if self.dropped and not self._lines.full():
            event["lines_dropped"] = self.dropped
            self.dropped = 0
        return event

    def _write(self) -> None:
        while (line := self._lines.get()) is not None:
            data = (line + "\n").encode(errors="backslashreplace")
            with contextlib.suppress(OSError):
                while data:
                    written = os.write(2, data)
                    data = data[written:]

    def close(self) -> None:
        self.msg(None)
        self._thread.join(0.3)


def _printable(_: object, __: str, event: EventDict) -> EventDict:
    """Text can come from the wire, and its control characters must not reach a terminal."""
    return {
        key: ascii(value) if isinstance(value, str) and not value.isprintable() and key != "exception" else value
        for key, value in event.items()
    }


def _with_priority(_: object, method: str, text: Any) -> str:
    return journald.with_priority(method, text)


@contextlib.contextmanager
def logging_to_stderr(level: str = "info", style: str = "auto") -> Iterator[Throttle]:
    set_level(level)
    # systemd's watchdog kills with SIGABRT. This prints where each thread stood, then and at a crash in compiled code.
    faulthandler.enable(file=2)
    writer = _Writer()
    throttle = Throttle()
    plain = structlog.dev.plain_traceback  # The richer formatter would show local variables, passwords among them.
    render: list[Processor] = [structlog.processors.JSONRenderer()]
    if style == "text" or (style == "auto" and os.isatty(2)):
        render = [_printable, structlog.dev.ConsoleRenderer(colors=os.isatty(2), exception_formatter=plain)]
    if journald.takes_stderr():
        render.append(_with_priority)
    stamp = structlog.processors.TimeStamper("iso")
    structlog.configure(
        [
            throttle,
            writer.report_drops,
            structlog.processors.add_log_level,
            stamp,
            structlog.processors.format_exc_info,
            *render,
        ],
        logger_factory=lambda *_: writer,
    )
    try:
        yield throttle
    finally:
        writer.close()
