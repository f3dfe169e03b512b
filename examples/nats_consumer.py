"""Prints each venue's best prices on an underlying, from the bridge to NATS. It needs nats-py, and nothing of ittod.

python examples/nats_consumer.py AAPL --server nats://127.0.0.1:4222
"""

import argparse
import asyncio
import contextlib
import json
import time
from typing import Any
from urllib.parse import quote

import nats
from nats.aio.client import Client
from nats.aio.msg import Msg

SILENCE_SECONDS = 3  # The bridge repeats each channel's record once a second.


class Consumer:
    def __init__(self, client: Client, underlying: str) -> None:
        self.client = client
        self.underlying = underlying
        self.inbox = client.new_inbox()
        self.channels: dict[str, dict[str, Any]] = {}
        self.heard_at: dict[str, float] = {}
        self.seqs: dict[tuple[str, str], int] = {}  # of the newest book, by channel and symbol

    async def subscribe(self) -> None:
        name = quote(self.underlying, safe="").replace(".", "%2E")
        for subject in f"ittod.*.book.{name}.*", "ittod.*.channel", self.inbox:
            await self.client.subscribe(subject, cb=self.receive)

    async def receive(self, message: Msg) -> None:
        for line in message.data.splitlines():
            record = json.loads(line)
            if record["type"] == "channel":
                await self.follow_channel(record)
            elif record["type"] == "book":
                self.show_book(record)
            elif record["type"] == "error":
                print("the bridge refused to send the books:", record["message"], flush=True)

    async def follow_channel(self, record: dict[str, Any]) -> None:
        name = record["channel"]
        before = self.channels.get(name)
        self.channels[name] = record
        self.heard_at[name] = time.monotonic()
        if before is None or before["state"] != record["state"]:
            print(f"{name} is {record['state']}", "(stale)" if record["stale"] else "", flush=True)
        if before is None or before["epoch"] != record["epoch"]:
            # We have only just joined, or the books have been replaced. Forget them, and ask for them all.
            self.seqs = {key: seq for key, seq in self.seqs.items() if key[0] != name}
            request = {"underlyings": [self.underlying], "channels": [name], "depth": 1}
            await self.client.publish("ittod.books", json.dumps(request).encode(), reply=self.inbox)

    def show_book(self, book: dict[str, Any]) -> None:
        key = (book["channel"], book["symbol"])
        channel = self.channels.get(book["channel"])
        if channel is None or book["seq"] < self.seqs.get(key, 0):
            return
        self.seqs[key] = book["seq"]
        bid = book["bids"][0][0] if book["bids"] else "-"
        ask = book["asks"][0][0] if book["asks"] else "-"
        mark = "stale" if book["stale"] or channel["stale"] else "fresh"
        print(book["venue"], book["symbol"], bid, ask, mark, flush=True)

    def forget_silent_channels(self) -> None:
        for name in list(self.channels):
            if time.monotonic() - self.heard_at[name] > SILENCE_SECONDS:
                print(f"{name} is silent (stale)", flush=True)
                del self.channels[name]


async def main(underlying: str, server: str) -> None:
    async def reconnected() -> None:
        consumer.channels.clear()  # We may have missed changes, so each channel's next record asks for its books.

    client = await nats.connect(server, reconnected_cb=reconnected, max_reconnect_attempts=-1)
    consumer = Consumer(client, underlying.upper())
    await consumer.subscribe()
    while True:
        await asyncio.sleep(1)
        consumer.forget_silent_channels()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("underlying")
    parser.add_argument("--server", required=True)
    with contextlib.suppress(KeyboardInterrupt):
        asyncio.run(main(**vars(parser.parse_args())))
