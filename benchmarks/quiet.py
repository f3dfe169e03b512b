"""What channels that hear only heartbeats cost the daemon."""

import time
from pathlib import Path

from benchmarks import truth
from benchmarks.measuring import beside_earlier, contenders, processor_seconds, report
from benchmarks.options import Options
from benchmarks.rig import Glimpse, Lines, channel_config, daemon, wait_for
from benchmarks.wire import FIRST_SEQ, subscriber

_CHANNELS = 24
_OPTIONS = 200
_SETTLING_SECONDS = 4
_SECONDS = 10


def _share_of_a_core(place: Path, ittod: list[str]) -> float:
    workload = Options(_OPTIONS)
    opening = workload.opening()
    channels = [(Lines(), Glimpse(opening, FIRST_SEQ)) for _ in range(_CHANNELS)]
    others = "".join(channel_config(f"quiet-{number}", *each) for number, each in enumerate(channels[1:]))

    def beat(seconds: float) -> None:
        """Each channel has a heartbeat a second, at a moment of its own."""
        for _ in range(round(seconds)):
            for lines, _ in channels:
                lines.heartbeat(FIRST_SEQ)
                time.sleep(1 / _CHANNELS)

    def is_live() -> bool:
        beat(1)
        return all(channel["state"] == "live" for channel in running.channels())

    with daemon(place, *channels[0], others, ittod=ittod) as running:
        wait_for(is_live)
        with subscriber(running):
            beat(_SETTLING_SECONDS)
            stale_seconds = [channel["stale_seconds"] for channel in running.channels()]
            began, used = time.perf_counter(), processor_seconds(running.pid)
            beat(_SECONDS)
            share = (processor_seconds(running.pid) - used) / (time.perf_counter() - began)
        if stale_seconds != [channel["stale_seconds"] for channel in running.channels()]:
            raise AssertionError("a quiet channel went stale")
        for channel in running.channels():
            truth.check(running.books(channels=[channel["channel"]]), workload.symbols(), workload.levels())
    return share


def quiet_channels(place: Path) -> None:
    """The daemon's processor time with 24 live channels that hear only heartbeats"""
    shares = {name: _share_of_a_core(place, ittod) for name, ittod in contenders().items()}
    figures = f"{shares['ittod']:.1%} of a core" + beside_earlier(shares, "{:.1%}")
    report(f"{_CHANNELS} quiet channels", figures, shares["ittod"] <= 0.03)
