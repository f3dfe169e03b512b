"""A firm's whole plant: the channels of several venues, which all carry one market."""

from collections import Counter
from collections.abc import Iterator
from contextlib import AsyncExitStack
from dataclasses import dataclass
from itertools import tee
from string import ascii_uppercase
from typing import Any, NamedTuple, Self

from ittod.feeds import channel_feed
from ittod.feeds.table import Feed
from ittod.sim.day import Day, checked_letters, session_name
from ittod.sim.market.venues import OPTION_FEEDS, STOCK_VENUE, Step, Venues
from ittod.sim.playing import Player
from ittod.sim.server import Simulator


class PlantChannel(NamedTuple):
    venue: str
    feed: Feed

    def share_of(self, step: Step) -> list[bytes]:
        """A venue with groups sends each message on the channels that carry its type."""
        return [message for message in step[self.venue] if chr(message[0]) in self.feed.by_type]


CHANNELS = {
    "nom": PlantChannel("NOM", channel_feed(OPTION_FEEDS["NOM"])),
    "bx-quotes": PlantChannel("BX", channel_feed(OPTION_FEEDS["BX"], "Q")),
    "bx-trades": PlantChannel("BX", channel_feed(OPTION_FEEDS["BX"], "T")),
    "ise": PlantChannel("ISE", channel_feed(OPTION_FEEDS["ISE"])),
    "stocks": PlantChannel(STOCK_VENUE, channel_feed("itch-5.0")),
}


@dataclass
class PlantDay:
    """Like a channel's day, it can be played only once. What one part has read is held until the others have too."""

    channels: dict[str, Day]
    counts: Iterator[dict[str, int]]  # how many messages each channel has in each step of the market

    def counts_for(self, messages: int) -> Counter[str]:
        """Takes whole steps until they have that many messages, or the day has no more."""
        counts: Counter[str] = Counter()
        while counts.total() < messages and (step := next(self.counts, None)) is not None:
            counts.update(step)
        return counts

    def stop_counting(self) -> None:
        """For one who reads the channels alone. Otherwise the whole day would be held for the counts."""
        self.counts = iter(())


def plant_day(
    *,
    seed: int = 1,
    instruments: int = 200,
    messages: int | None = None,
    number: int = 0,
    letters: str = ascii_uppercase,
) -> PlantDay:
    """As `market_day`. Every venue lists the same `instruments` options, and `messages` counts all the channels."""

    def messages_of(channel: PlantChannel, steps: Iterator[Step]) -> Iterator[bytes]:
        return (message for step in steps for message in channel.share_of(step))

    venues = Venues(seed, instruments, checked_letters(letters), number)
    to_count, *copies = tee(venues.steps(messages), 1 + len(CHANNELS))
    days = {
        name: Day(channel.feed, session_name(seed, number), messages_of(channel, steps))
        for (name, channel), steps in zip(CHANNELS.items(), copies, strict=True)
    }
    counts = ({name: len(channel.share_of(step)) for name, channel in CHANNELS.items()} for step in to_count)
    return PlantDay(days, counts)


class Plant(Player[PlantDay]):
    """Serves `day` inside `async with`, with a simulator for each channel. Each of those is given `options`."""

    def __init__(self, day: PlantDay, *, start: int = 0, seed: int = 1, **options: Any) -> None:
        self._day = day
        starts = day.counts_for(start)
        self.simulators = {
            name: Simulator(each, start=starts[name], seed=seed + index, **options)
            for index, (name, each) in enumerate(day.channels.items())
        }

    async def __aenter__(self) -> Self:
        async with AsyncExitStack() as stack:
            for simulator in self.simulators.values():
                await stack.enter_async_context(simulator)
            self._cleanup = stack.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._cleanup.aclose()

    @property
    def exhausted(self) -> bool:
        return all(simulator.exhausted for simulator in self.simulators.values())

    def publish(self, count: int = 1) -> int:
        """Sends whole steps of the market, so it may send more than `count` messages."""
        return sum(self.simulators[name].publish(share) for name, share in self._day.counts_for(count).items())

    def end_session(self) -> None:
        for simulator in self.simulators.values():
            simulator.end_session()

    def new_day(self, day: PlantDay, start: int = 0) -> None:
        self._day = day
        starts = day.counts_for(start)
        for name, simulator in self.simulators.items():
            simulator.new_day(day.channels[name], starts[name])

    def channel_config(self, name: str) -> str:
        return self.simulators[name].channel_config(name, venue=CHANNELS[name].venue)
