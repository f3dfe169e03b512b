"""A real nats-server and a real bridge, on loopback."""

import asyncio
import contextlib
import json
import os
import shutil
import signal
import subprocess

import pytest

from tests.forks import Fork
from tests.harness import PATIENCE, until

nats = pytest.importorskip("nats", reason="the nats extra is not installed")

SERVER = shutil.which("nats-server") or shutil.which("nats-server", path="/usr/sbin")
needs_server = pytest.mark.skipif(not SERVER, reason="nats-server is not installed")


class Process:
    """Runs inside `async with`, with its output in a file."""

    def __init__(self, log_path, command, env=None):
        self.log_path, self.command = log_path, command
        self._env = {key: value for key, value in os.environ.items() if not key.startswith("NATS_")} | (env or {})

    async def __aenter__(self):
        await self.start()
        return self

    async def __aexit__(self, *_):
        await self.stop(signal.SIGKILL)
        print(self.log)
        assert "Traceback" not in self.log

    @property
    def log(self):
        return self.log_path.read_text()

    async def start(self):
        with self.log_path.open("ab") as log:
            self.process = self._spawn(log)

    def _spawn(self, log):
        return subprocess.Popen(list(map(str, self.command)), stdout=log, stderr=log, env=self._env)

    async def stop(self, number=signal.SIGTERM):
        self.process.send_signal(number)
        await until(lambda: self.process.poll() is not None, "the process to exit")
        return self.process.returncode

    async def says(self, text, times=1):
        await until(lambda: self.log.count(text) >= times, lambda: f"{text!r} in {self.log}")


class Broker(Process):
    """It chooses a free port, and keeps that when it is started again."""

    def __init__(self, place, config="", jetstream=True):
        (place / "nats.conf").write_text(f'jetstream {{ store_dir: "{place}" }}\n' * jetstream + config)
        super().__init__(place / "nats.log", [SERVER, "-c", place / "nats.conf", "-a", "127.0.0.1", "-p", -1])
        self._starts = 0

    async def start(self):
        await super().start()
        self._starts += 1
        await self.says("Server is ready", self._starts)
        self.command[-1] = self.port = int(self.log.rpartition("client connections on 127.0.0.1:")[2].split()[0])
        self.url = f"nats://127.0.0.1:{self.port}"


class Ittod(Process):
    def _spawn(self, log):
        return Fork(self.command, log, log, self._env)


def bridge(place, *options, env=None):
    return Ittod(place / "bridge.log", ["bridge", "nats", "--socket", place, *options], env)


class Consumer:
    """Keeps books as docs/subscribe/nats.md tells a consumer to. It shares no code with the bridge."""

    def __init__(self, url):
        self.url, self.seen, self.books, self.channels = url, [], {}, {}

    async def __aenter__(self):
        async def ignore(_):
            pass

        options = {"reconnect_time_wait": 0.05, "max_reconnect_attempts": -1, "error_cb": ignore}
        self.client = await nats.connect(self.url, **options)
        await self.client.subscribe("ittod.>", cb=self._heard)
        await self.client.flush()
        return self

    async def __aexit__(self, *_):
        with contextlib.suppress(OSError):
            await self.client.close()

    async def _heard(self, message):
        if message.subject == "ittod.books":
            return
        record = json.loads(message.data)
        self.seen.append((message.subject, record))
        if record["type"] == "book":
            self.books.setdefault(record["channel"], {})[record["symbol"]] = record
        elif record["type"] == "reset":
            self.books[record["channel"]] = {}
        elif record["type"] == "channel":
            self.channels[record["channel"]] = record

    def of(self, kind, **facts):
        return [record for _, record in self.seen if (facts | {"type": kind}).items() <= record.items()]

    async def ask(self, request):
        """The reply's messages, each as a list of records."""
        inbox, pages = await self.client.subscribe(self.client.new_inbox()), []
        await self.client.publish("ittod.books", request, reply=inbox.subject)
        while not pages or pages[-1][-1]["type"] == "book":
            pages.append([json.loads(line) for line in (await inbox.next_msg(PATIENCE)).data.splitlines()])
        await inbox.unsubscribe()
        return pages

    async def stored(self, count):
        """All that the stream holds, once that is at least `count` records."""
        jetstream = self.client.jetstream()

        async def enough():
            held = (await jetstream.stream_info("TRADES")).state.messages
            return held if held >= count else None

        held = await until(enough, f"{count} stored trades")
        messages = await asyncio.gather(*(jetstream.get_msg("TRADES", number + 1) for number in range(held)))
        return [json.loads(message.data) for message in messages]
