"""The upgrade in trading hours, and the rollback, as docs/operate/standby.md gives them.

Set ITTOD_OLD to the `ittod` command of an earlier release to go from that one. Otherwise both daemons are this release.
"""

import asyncio
import os

from ittod.client import Missed, ResetEnd
from ittod.sim import Simulator
from tests.client.venue import Listener, day, on_one_line, tape_after
from tests.harness import Daemon

# The harness begins its command with the three words `python -m ittod`, which this replaces.
OLD = ["sh", "-c", 'shift 3; exec "$ITTOD_OLD" "$@"', "sh"] if os.environ.get("ITTOD_OLD") else []


async def test_an_upgrade_and_a_rollback_under_traffic(place):
    def config(line, directory):
        return f'[record]\ndirectory = "{directory}"\n' + on_one_line(sim, line)

    async def hand_over(leaving, staying):
        await staying.reaches("live")
        trades = len(listener.tape())
        # The standby must have seen the subscriber's last trade, or it has to say that some may have been missed.
        await listener.until(lambda: len(listener.tape()) > trades + 5)
        moves = len(listener.of(ResetEnd))
        assert await leaving.stop() == 0
        await listener.until(lambda: len(listener.of(ResetEnd)) > moves and not listener.mirror.stale())

    async with (
        Simulator(day(), start=1000, password_file=place / "password", heartbeat=0.1) as sim,
        Daemon(place, config("A", "old-state"), "old", prefix=OLD) as old,
    ):
        await old.reaches("live")
        async with Listener("book", "trades", depth=0, socket=place) as listener:
            traffic = asyncio.create_task(sim.run(500))
            async with Daemon(place, config("B", "new-state"), "new") as new:
                await hand_over(old, new)
                await old.start()
                await hand_over(new, old)
            traffic.cancel()
            await listener.agrees_with(sim)
            await listener.until(lambda: len(listener.tape()) >= len(tape_after(sim, 1000)))
        # A daemon that joined by a snapshot cannot give the terms of a break whose trade came before.
        assert [trade[2] for trade in listener.tape()] == [trade[2] for trade in tape_after(sim, 1000)]
        assert not listener.of(Missed) and not old.logged("saved_state_ignored")
