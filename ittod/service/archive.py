"""A channel's state on local disk: restoring from it, recording to it, and taking checkpoints."""

import asyncio
import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import structlog

from ittod.channel.channel import Channel
from ittod.channel.checks.journal import Saved
from ittod.disk.stream import FileError
from ittod.entries import SpinDrop
from ittod.journal import checkpoint
from ittod.journal.directory import JournalDirectory, header_of
from ittod.journal.recorder import Recorder
from ittod.service.config import RecordConfig

_SERVER_KINDS = ("request", "soup", "glimpse")
_OLDEST_HOURS = 20  # Session names can repeat, and no session lasts this long.
_CHECKPOINT_SECONDS = 3600  # Then its process is killed, so that the other channels get their turn.


class ArchiveError(Exception):
    """Another daemon has the channel's directory."""


class Archive:
    def __init__(
        self, channel: Channel, addresses: dict[str, list[str]], directory: Path, config: RecordConfig
    ) -> None:
        self._channel = channel
        self._addresses = addresses
        self._live_addresses = addresses["line"] or addresses["soup"]
        self._config = config
        self._directory = JournalDirectory(directory / channel.name, config.keep_days)
        self._ledger_settings = channel.limits.remembered_trades, channel.limits.on_fault == "count"
        self._log = structlog.get_logger(channel=channel.name)
        self._checkpoints = 0
        self._failures = 0
        self._process: subprocess.Popen[bytes] | None = None
        self.has_journals = False
        try:
            self._directory.lock()
            self.has_journals = bool(self._directory.journals())
        except BlockingIOError as error:
            raise ArchiveError(self._directory.explain(error)) from None
        except OSError as error:  # It is logged now, since the first write may be hours away.
            reason = self._directory.explain(error)
            self._log.error("record_directory_unusable", directory=str(self._directory.path), reason=reason)
        feed = channel.ledger.feed
        header = {
            "channel": channel.name,
            "venue": channel.venue,
            "feed": feed.name,
            "group": feed.group,
            "market": feed.market,
            "sources": self._live_addresses,
            "servers": {kind: addresses[kind] for kind in _SERVER_KINDS},
        }
        self._recorder = Recorder(self._directory, header, config.queue_bytes)
        channel.ledger.record = self._recorder.record

    def restore(self) -> None:
        """Slow, so it is run on a thread, before the channel starts."""
        began = time.monotonic()
        path = self._directory.latest()
        if path is None:
            return
        try:
            rebuilt = self._rebuild(path)
        except (FileError, OSError) as error:
            self._channel.refuse_journal(str(path), str(error))
            return
        ledger = rebuilt.ledger

        def adopted() -> None:
            self._recorder.resume(path, rebuilt.offset, ledger.session, ledger.next_seq)
            if ledger.loading:  # The last run stopped in the middle of a snapshot.
                self._recorder.record(SpinDrop())

        if ledger.session is not None and not ledger.blank:
            self._channel.offer_saved(Saved(ledger, adopted, str(path)))
            self._log.info(
                "saved_state_read", session=ledger.session, seq=ledger.next_seq - 1,
                checkpoint_seq=rebuilt.checkpoint_seq, seconds=round(time.monotonic() - began, 3),
            )  # fmt: skip

    def _rebuild(self, path: Path) -> checkpoint.Rebuilt:
        header = header_of(path)
        if not os.access(path, os.W_OK, effective_ids=True):
            raise FileError("this user may not write to it, so the recording could not go on there")
        feed = self._channel.ledger.feed
        if (header.get("feed"), header.get("group")) != (feed.name, feed.group):
            raise FileError("it is of another feed")
        sources = header.get("sources")
        if isinstance(sources, list) and not any(address in sources for address in self._live_addresses):
            raise FileError("it was recorded from none of this channel's addresses, so it may be of another")
        if replaced := self._replaced_server(header.get("servers")):
            raise FileError(f"it was recorded with the server {replaced}, whose address has since been changed")
        created = header.get("created")
        is_recent = isinstance(created, int | float) and abs(time.time() - created) < _OLDEST_HOURS * 3600
        if not is_recent:
            raise FileError(f"it was not begun in the last {_OLDEST_HOURS} hours")
        return checkpoint.rebuild(path, *self._ledger_settings, self._log_bad_checkpoint)

    def _replaced_server(self, recorded: object) -> str | None:
        """An address that has been corrected may have given the journal another channel's books."""
        if not isinstance(recorded, dict):
            return None
        for kind in _SERVER_KINDS:
            before = recorded.get(kind)
            now = self._addresses[kind]
            if isinstance(before, list) and now:
                for address in before:
                    if address not in now:
                        return str(address)
        return None

    def _log_bad_checkpoint(self, reason: str) -> None:
        self._log.warning("checkpoint_ignored", reason=reason)

    async def keep_checkpoints(self, turn: asyncio.Lock) -> None:
        """`turn` lets one channel go at a time, since each checkpoint holds a second copy of its books."""
        checkpointed_bytes = None
        while True:
            await asyncio.sleep(self._config.checkpoint_seconds)
            async with turn:
                path = self._recorder.journal_to_checkpoint
                written = self._recorder.written
                has_grown = written != checkpointed_bytes
                if path and has_grown and await self._take_checkpoint(path):
                    checkpointed_bytes = written

    async def _take_checkpoint(self, path: Path) -> bool:
        try:
            status, remarks = await asyncio.to_thread(self._run_checkpointer, path)
        except (OSError, subprocess.TimeoutExpired) as error:
            status = 1
            remarks = [str(error)]
        if status == 0:
            self._checkpoints += 1
            for remark in remarks:
                self._log_bad_checkpoint(remark)
            self._log.debug("checkpoint_taken", journal=str(path))
        elif status != checkpoint.NOT_NOW:
            self._failures += 1
            reason = remarks[-1] if remarks else f"its process ended with status {status}"
            self._log.error("checkpoint_failed", journal=str(path), reason=reason)
        return status == 0

    def _run_checkpointer(self, path: Path) -> tuple[int, list[str]]:
        # Unlike the event loop's own way of starting a process, this does not copy the books' page tables.
        # In a group of its own, it does not hear a Ctrl-C that is meant for the daemon.
        command = sys.executable, "-P", "-m", checkpoint.__name__, str(path), json.dumps(self._ledger_settings)
        with subprocess.Popen(command, stdin=subprocess.DEVNULL, stderr=subprocess.PIPE, process_group=0) as process:
            self._process = process
            try:
                _, stderr = process.communicate(timeout=_CHECKPOINT_SECONDS)
            finally:
                process.kill()
        return process.returncode, stderr.decode(errors="replace").splitlines()

    def maintain(self) -> None:
        self._recorder.maintain()

    def status(self) -> dict[str, Any]:
        return self._recorder.status() | {"checkpoints": self._checkpoints, "checkpoint_failures": self._failures}

    def close(self) -> None:
        """The journal is finished on its thread, which then unlocks the directory."""
        self._recorder.close()
        if self._process:
            self._process.kill()

    def wait_closed(self, deadline: float) -> None:
        self._recorder.wait_closed(deadline)
