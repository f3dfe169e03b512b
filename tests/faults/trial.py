"""A real daemon on a venue, with a subscriber whose every record is judged when the trial ends."""

import asyncio
import contextlib
import json
import signal
from collections import Counter
from time import monotonic

from ittod.feeds import channel_feed
from tests.harness import BOOK_KEYS, PATIENCE, Daemon, essentials, until
from tests.simulation.days import other_channel, truth_of
from tests.simulation.judge import is_trade_of

ITTO = channel_feed("itto-4.0")
ITTO_TEXT = channel_feed("itto-2.1")
ITCH = channel_feed("itch-5.0")
BX_TOP = channel_feed("bx-top-2.2", "Q")
BX_TRADES = channel_feed("bx-top-2.2", "T")
OPTIONS_TOP = channel_feed("options-top-2.1")

MESSAGES = 2500
INSTRUMENTS = 12
NAME = "000012345B"
LIMITS = {
    "line_timeout": 1.5,
    "line_lag": 1,
    "request_timeout": 0.5,
    "soup_timeout": 1.5,
    "reconnect_max": 0.4,
    "rebuild_min": 0.2,
    "rebuild_max": 1,
}


def _session(truth, seq, name):
    session = truth.session(name)
    session.publish(seq)
    return session


def today(seq=0, feed=ITTO, name=NAME):
    return _session(truth_of(feed, 1, 1, MESSAGES, INSTRUMENTS), seq, name)


def yesterday(feed=ITTO, name="000012344B", messages=900, seq=2000):
    """A whole day, unless `seq` is less. Its session has not been ended, as on a server that was left behind."""
    return _session(truth_of(feed, 1, 0, messages, INSTRUMENTS), seq, name)


def another_channel(seq=0, feed=ITTO, name=NAME, messages=MESSAGES):
    return _session(other_channel(feed, 0, messages, INSTRUMENTS), seq, name)


class Trial:
    """Unless a test says otherwise, every fresh book must be today's, and no trade may come twice."""

    def __init__(self, place, venue, record=None, default_limits=False, **limits):
        """`record` is the settings of `[record]`, if there is to be any."""
        self.venue = venue
        self.limits = limits if default_limits else LIMITS | limits
        self.also_right = []  # other sessions whose books may be fresh
        self.records = []
        self.daemon = None
        self._place = place
        self._record = record
        self._stack = contextlib.AsyncExitStack()

    async def __aenter__(self):
        async with contextlib.AsyncExitStack() as stack:
            await stack.enter_async_context(self.venue)
            await stack.enter_async_context(self._stack)
            await self._start()
            self._everything = stack.pop_all()
        return self

    async def __aexit__(self, kind, *details):
        await self._everything.__aexit__(kind, *details)
        self.check_records()

    async def _start(self):
        config = self.venue.config() + _table("channel.limits", self.limits)
        if self._record is not None:
            config += _table("record", {"directory": str(self._place / "record")} | self._record)
        # A daemon with no environment of its own is forked, which is much quicker.
        env = {"VENUE_PASSWORD": "simulated"} if "VENUE_PASSWORD" in config else None
        self.daemon = Daemon(self._place, config, env=env)
        await self._stack.enter_async_context(self.daemon)
        reader = await self.daemon.connect()
        reader.send(op="subscribe", streams=["book", "trades"], depth=0)
        self.records = await reader.read_to("snapshot_end")
        self._stack.callback(asyncio.create_task(self._listen(reader.reader)).cancel)
        self.venue.open()

    async def _listen(self, reader):
        with contextlib.suppress(ConnectionError):
            while (line := await reader.readline()).endswith(b"\n"):
                self.records.append(json.loads(line))

    @contextlib.asynccontextmanager
    async def restarting(self):
        """Stops the daemon, and starts another, with a new subscriber, when the block ends."""
        await self._stack.aclose()
        self.check_records()
        self.venue.shut()
        self.also_right = []
        yield
        await self._start()

    @contextlib.contextmanager
    def paused(self):
        self.daemon.process.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self.daemon.process.send_signal(signal.SIGCONT)

    def of(self, *kinds):
        return [record for record in self.records if record["type"] in kinds]

    @property
    def stale(self):
        return self.of("channel")[-1]["stale"]

    @property
    def was_ever_fresh(self):
        return not all(record["stale"] for record in self.of("channel", "book"))

    async def reaches(self, condition, what, trading=False):
        """Waits for the channel's status to meet a condition, and returns it."""
        deadline = monotonic() + PATIENCE
        while not condition(status := await self.daemon.channel()):
            self.check_records()
            assert monotonic() < deadline, f"gave up waiting for {what}; the channel is {status}"
            if trading:
                self.venue.publish(4)
            await asyncio.sleep(0.08)
        return status

    async def comes_right(self, state="live", trading=False):
        """Waits until the channel is fresh at the venue's last message, and checks every book and trade."""
        day = self.venue.today
        if trading:
            self.venue.publish(20)
            await self.reaches(lambda status: not status["stale"] and status["seq"] > day.seq - 20, state, trading)

        def has_arrived(status):
            return (status["state"], status["stale"], status["seq"]) == (state, False, day.seq)

        status = await self.reaches(has_arrived, f"{state} at {day.seq}")
        right = day.truth.books(day.seq)
        assert essentials(await self.daemon.books()) == right
        await until(lambda: not self._unaccounted_trades(), lambda: f"the trades in {self._unaccounted_trades()}")
        return status

    async def sets_aside(self, source, *verdicts, trading=False):
        """Waits for `status` to give an address one of these verdicts, with a reason, and for the log to name it."""

        def is_set_aside(status):
            listed = [each for each in status.get("sources", []) if each["address"] == source.address]
            return listed and listed[0]["verdict"] in verdicts and listed[0]["reason"]

        status = await self.reaches(is_set_aside, f"{source.address} to be {' or '.join(verdicts)}", trading)
        await until(lambda: any(source.address in json.dumps(entry) for entry in self.warnings()), "a warning")
        return status

    def warnings(self):
        entries = map(json.loads, self.daemon.log_path.read_text().split("\n")[:-1])
        return [entry for entry in entries if entry["level"] in ("warning", "error")]

    def _trades_of_today(self):
        return [record["seq"] for record in self.of("trade", "break") if is_trade_of(self.venue.today.truth, record)]

    def _unaccounted_trades(self):
        day = self.venue.today
        had = set(self._trades_of_today())
        missed = [range(record["first"], record["last"] + 1) for record in self.of("missed") if record["last"]]
        due = [seq for seq in day.truth.trades if self.of("channel")[0]["seq"] < seq <= day.seq]
        return [seq for seq in due if seq not in had and not any(seq in numbers for numbers in missed)]

    def check_records(self):
        truths = [session.truth for session in (self.venue.today, *self.also_right)]
        for record in self.of("book", "trade", "break"):
            if not record["stale"]:
                assert any(_is_right(truth, record) for truth in truths), f"wrong and fresh: {record}"
        twice = [seq for seq, times in Counter(self._trades_of_today()).items() if times > 1]
        assert not twice, f"the trades in {twice} came twice"


def _is_right(truth, record):
    if record["type"] != "book":
        return is_trade_of(truth, record)
    return (truth.books(record["seq"]) or {}).get(record["symbol"]) == {key: record[key] for key in BOOK_KEYS}


def _table(name, settings):
    return f"[{name}]\n" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in settings.items())
