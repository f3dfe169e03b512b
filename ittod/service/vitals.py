"""The health of the process itself."""

import asyncio
import os
from collections import deque
from pathlib import Path
from time import monotonic, thread_time, time
from typing import Any

# Seconds between probes of the event loop. Waking an idle daemon often would be most of what it costs.
_PROBE_WHEN_BUSY = 0.01
_PROBE_WHEN_IDLE = 0.05
_BUSY_SHARE = 0.1  # of a core


class Vitals:
    def __init__(self) -> None:
        self._began = monotonic()
        self._started = round(time(), 3)
        self._delays = deque([0.0], maxlen=60)  # the longest of each second
        self._longest = 0.0

    async def watch_loop(self) -> None:
        second = int(monotonic())
        wait = _PROBE_WHEN_BUSY
        while True:
            due = monotonic() + wait
            used = thread_time()
            await asyncio.sleep(wait)
            now = monotonic()
            wait = _PROBE_WHEN_BUSY if thread_time() - used > _BUSY_SHARE * wait else _PROBE_WHEN_IDLE
            if int(now) != second:
                second = int(now)
                self._delays.append(0.0)
            self._delays[-1] = max(self._delays[-1], now - due)
            self._longest = max(self._longest, now - due)

    def summary(self) -> dict[str, Any]:
        resident_pages = int(Path("/proc/self/statm").read_text().split()[1])
        return {
            "pid": os.getpid(),
            "started": self._started,
            "uptime_seconds": round(monotonic() - self._began, 3),
            "loop_delay_seconds": round(max(self._delays), 4),
            "longest_loop_delay_seconds": round(self._longest, 4),
            "resident_bytes": resident_pages * os.sysconf("SC_PAGE_SIZE"),
            "open_files": len(os.listdir("/proc/self/fd")) - 1,  # The listing itself opens one.
        }
