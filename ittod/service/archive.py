"""A channel's state on local disk: restoring from it, recording to it, and taking checkpoints."""

import asyncio
import contextlib
import fcntl
import json
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import structlog

from ittod.channel.base import Channel, Saved
from ittod.entries import SpinDrop
from ittod.files.stream import FileError
from ittod.service import checkpoint
from ittod.service.config import RecordConfig
from ittod.service.recorder import Recorder

_OLDEST_HOURS = 20  # Session names can repeat, and no session lasts this long.


class ArchiveError(Exception):
    """Another daemon has the channel's directory."""


class Archive:
    def __init__(self, channel: Channel, directory: Path, config: RecordConfig) -> None:
        self._channel = channel
        self._config = config
        self._directory = directory / channel.name
        self._settings = channel.limits.remembered_trades, channel.limits.on_fault == "count"
        self._log = structlog.get_logger(channel=channel.name)
        self._closed = False
        self._checkpoints = 0
        self._process: subprocess.Popen[str] | None = None
        self._lock = None
        with contextlib.suppress(OSError):  # A disk that cannot be written is the recorder's to report.
            self._directory.mkdir(parents=True, exist_ok=True)
            self._lock = (self._directory / "lock").open("w")
        try:
            if self._lock:
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ArchiveError(f"another ittod is recording in {self._directory}") from None
        self._recorder = Recorder(self._directory, channel.name, channel.ledger.feed, config)
        channel.ledger.record = self._recorder.record

    def restore(self) -> None:
        """Slow, so it is run on a thread, before the channel starts."""
        began = time.monotonic()
        try:
            path = max(self._directory.glob("*.journal"), default=None)
            if path is None:
                return
            rebuilt = self._rebuild(path)
        except (FileError, OSError) as error:
            self._log.warning("saved_state_ignored", reason=str(error), directory=str(self._directory))
            return
        ledger = rebuilt.ledger

        def adopted() -> None:
            self._recorder.resume(path, rebuilt.offset)
            if ledger.loading:
                self._recorder.record(SpinDrop())

        if ledger.session is not None and not ledger.blank:
            self._channel.saved = Saved(ledger, adopted)
            seconds = round(time.monotonic() - began, 3)
            self._log.info("saved_state_read", session=ledger.session, seq=ledger.next_seq - 1, seconds=seconds)

    def _rebuild(self, path: Path) -> checkpoint.Rebuilt:
        def complain(reason: str) -> None:
            self._log.warning("checkpoint_ignored", reason=reason)

        header = checkpoint.header_of(path)
        feed = self._channel.ledger.feed
        if (header.get("feed"), header.get("group")) != (feed.name, feed.group):
            raise FileError(f"{path.name} is of another feed")
        if not 0 <= time.time() - header.get("created", 0) < _OLDEST_HOURS * 3600:
            raise FileError(f"{path.name} was not begun in the last {_OLDEST_HOURS} hours")
        return checkpoint.rebuild(path, *self._settings, complain, lambda: self._closed)

    async def keep_checkpoints(self, turn: asyncio.Lock) -> None:
        """`turn` lets one channel go at a time, since each checkpoint holds a second copy of its books."""
        covered = 0
        while True:
            await asyncio.sleep(self._config.checkpoint_seconds)
            recorder = self._recorder
            if recorder.path and recorder.problem is None and recorder.written > covered:
                async with turn:
                    covered = recorder.written
                    await self._take_checkpoint(recorder.path)

    async def _take_checkpoint(self, path: Path) -> None:
        command = sys.executable, "-P", "-m", checkpoint.__name__, str(path), json.dumps(self._settings)
        try:
            # Unlike the event loop's own way of starting a process, this does not copy the books' page tables.
            self._process = await asyncio.to_thread(subprocess.Popen, command, stderr=subprocess.PIPE, text=True)
            complaint = (await asyncio.to_thread(self._process.communicate))[1].strip()
        except OSError as error:
            self._log.error("checkpoint_failed", reason=str(error))
            return
        if self._process.returncode:
            self._log.error("checkpoint_failed", reason=complaint or f"exit status {self._process.returncode}")
        else:
            self._checkpoints += 1
            self._log.debug("checkpoint_taken", journal=str(path), remark=complaint)

    def close(self) -> None:
        self._closed = True
        if self._process:
            self._process.kill()
        self._recorder.close(timeout=0.5)

    def status(self) -> dict[str, Any]:
        return self._recorder.status() | {"checkpoints": self._checkpoints}
