"""Real processes and a plain JSON reader, for tests. It shares no code with ittod.client."""

import asyncio
import contextlib
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pytest

from tests.forks import Fork

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
ITTOD = [sys.executable, "-m", "ittod"]
BOOK_KEYS = ("symbol", "state", "open", "bids", "asks")
PATIENCE = 30

needs_shared = pytest.mark.skipif(
    not (SHARED / "vectors").is_dir(), reason="the shared vectors are not beside the clone"
)


def ittod(*arguments, input=None, **options):
    """Runs a command to its end, perhaps with a `cwd` or an `env`. No command may ever show a traceback."""
    arguments = list(map(str, arguments))
    if input is None:
        result = _run_forked(arguments, **options)
    else:
        result = subprocess.run([*ITTOD, *arguments], input=input, capture_output=True, timeout=PATIENCE * 2, **options)
    assert b"Traceback" not in result.stderr, result.stderr.decode()
    return result


def _run_forked(arguments, **options):
    with tempfile.TemporaryFile() as stdout, tempfile.TemporaryFile() as stderr:
        process = Fork(arguments, stdout, stderr, **options)
        try:
            status = process.wait(PATIENCE * 2)
        finally:
            process.kill()
        stdout.seek(0)
        stderr.seek(0)
        return subprocess.CompletedProcess(arguments, status, stdout.read(), stderr.read())


def records(lines):
    return [json.loads(line) for line in lines.splitlines()]


def essentials(books):
    """Book records in the form of the simulator's `Reference.books()`."""
    return {book["symbol"]: {key: book[key] for key in BOOK_KEYS} for book in books}


def body(*messages):
    return b"".join(len(message).to_bytes(2) + message for message in messages)


async def until(condition, what="the condition"):
    """Waits for a plain or async function to give something true, and returns that."""
    began = time.monotonic()
    while True:
        result = condition()
        if result := await result if asyncio.iscoroutine(result) else result:
            return result
        waited = time.monotonic() - began
        assert waited < PATIENCE, f"gave up waiting for {what() if callable(what) else what}"
        # Each look may cost a daemon a status, so a long wait looks less often.
        await asyncio.sleep(min(0.01 + waited / 20, 0.05))


def wait_for(condition, what):
    """As `until`, for a test that has no event loop."""
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what() if callable(what) else what}"
        time.sleep(0.02)
    return result


class Reader:
    """One connection to the socket. `seen` has every record read so far."""

    def __init__(self, reader, writer):
        self.reader, self.writer, self.seen = reader, writer, []

    @classmethod
    async def open(cls, path):
        self = cls(*await asyncio.open_unix_connection(path, limit=1 << 26))
        assert (await self.next())["type"] == "hello"
        return self

    def send(self, **request):
        self.writer.write(json.dumps(request).encode() + b"\n")

    async def next(self):
        """None once the server has closed the connection."""
        line = await asyncio.wait_for(self.reader.readline(), PATIENCE)
        if not line:
            return None
        self.seen.append(json.loads(line))
        return self.seen[-1]

    async def read_to(self, kind, **facts):
        """The records up to and including the first of that type with those values."""
        start, deadline = len(self.seen), time.monotonic() + PATIENCE
        while record := await self.next():
            if record["type"] == kind and facts.items() <= record.items():
                return self.seen[start:]
            assert time.monotonic() < deadline, f"no {kind} with {facts}; the last were {self.seen[-5:]}"
        raise AssertionError(f"closed before a {kind} with {facts}; the last were {self.seen[-5:]}")

    async def catch_up(self):
        """Reads until all that the daemon has applied so far has arrived."""
        while True:
            self.send(op="status")
            if all(record["type"] in ("status", "heartbeat") for record in await self.read_to("status")):
                return

    def of(self, *kinds):
        return [record for record in self.seen if record["type"] in kinds]

    def books(self):
        """What a subscriber knows: the newest record of each book since its channel's last reset."""
        books = {}
        for record in self.of("book", "reset"):
            if record["type"] == "book":
                books.pop(record.get("was"), None)
                books[record["symbol"]] = record
            else:
                books = {symbol: book for symbol, book in books.items() if book["channel"] != record["channel"]}
        return books

    def close(self):
        self.writer.transport.abort()


class Daemon:
    """`ittod run` as a real process. `config` is TOML that goes after the socket's line in [publish]."""

    def __init__(self, directory, config, name="ittod", env=None, prefix=()):
        self.socket = directory / f"{name}.sock"
        self.config = directory / f"{name}.toml"
        self.log_path = directory / f"{name}.log"
        self.config.write_text(f'[publish]\nsocket = "{self.socket}"\n{config}')
        self.process = None
        self._env = env or {}
        self._prefix = prefix
        self._readers = []

    async def __aenter__(self):
        try:
            await self.start()
        except BaseException:
            await self.stop(signal.SIGKILL)
            raise
        return self

    async def __aexit__(self, kind, *_):
        for reader in self._readers:
            reader.close()
        running = self.process.poll() is None
        status = await self.stop()
        log = self.log_path.read_text()
        print(log)
        if kind is None:
            assert "Traceback" not in log
            assert status == 0 or not running

    async def start(self):
        with self.log_path.open("ab") as log:
            arguments = ["run", "-c", self.config]
            if self._env or self._prefix:
                command = [*self._prefix, *ITTOD, *arguments]
                self.process = subprocess.Popen(command, stderr=log, env=os.environ | self._env)
            else:
                self.process = Fork(arguments, log, log)

        async def answers():
            assert self.process.poll() is None, self.log_path.read_text()
            with contextlib.suppress(OSError, TypeError):
                return await self.status()

        await until(answers, "the socket")

    async def stop(self, number=signal.SIGTERM):
        self.process.send_signal(number)
        try:
            await until(lambda: self.process.poll() is not None, "the daemon to exit")
        finally:
            self.process.kill()
        return self.process.returncode

    async def reload(self):
        """Returns the daemon's problem with its file, if any, and the channels that it then has."""
        before = (await self.status())["daemon"]["reload"]["count"]
        self.process.send_signal(signal.SIGHUP)

        async def reloaded():
            status = await self.status()
            return status["daemon"]["reload"]["count"] > before and status

        status = await until(reloaded, "the reload")
        return status["daemon"]["reload"]["problem"], [each["channel"] for each in status["channels"]]

    async def connect(self):
        self._readers.append(await Reader.open(self.socket))
        return self._readers[-1]

    async def subscribe(self, **request):
        reader = await self.connect()
        reader.send(op="subscribe", **request)
        await reader.read_to("snapshot_end")
        return reader

    async def _ask(self, last, **request):
        with contextlib.closing(await Reader.open(self.socket)) as reader:
            reader.send(**request)
            return await reader.read_to(last)

    async def status(self):
        return (await self._ask("status", op="status"))[-1]

    async def books(self, **request):
        return (await self._ask("snapshot_end", op="books", **{"depth": 0} | request))[:-1]

    async def channel(self, index=0):
        return (await self.status())["channels"][index]

    async def reaches(self, state, index=0, **facts):
        """Waits for a channel's status to have that state and those values, and returns it."""
        last = None

        async def arrived():
            nonlocal last
            last = await self.channel(index)
            return (facts | {"state": state}).items() <= last.items() and last

        return await until(arrived, lambda: f"{state} with {facts}; it is {last}")

    async def agrees_with(self, sim, state="live", index=0):
        """Waits until the channel is where the simulator is, and checks every book."""
        channel = await self.reaches(state, index, seq=sim.seq, session=sim.session.name, stale=False)
        books = await self.books(channels=[channel["channel"]])
        assert not any(book["stale"] for book in books)
        assert essentials(books) == (sim.reference.books() if sim.session.feed.has_books else {})
        return channel

    def logged(self, event):
        lines = self.log_path.read_text().split("\n")[:-1]
        return [entry for entry in map(json.loads, lines) if entry["event"] == event]
