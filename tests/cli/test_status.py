"""`ittod status`, as a process."""

import asyncio
import json
import re
import subprocess
from itertools import islice

from tests.client.venue import day, venue
from tests.harness import ITTOD, body, ittod, until


async def test_a_daemon_and_a_replay_together(place):
    async def status(*options):
        return await asyncio.to_thread(ittod, "status", *options)

    (place / "day.bin").write_bytes(body(*islice(day().messages, 300)))
    command = [*ITTOD, "replay", place / "day.bin", "--wait", "1", "--socket", place / "replay.sock"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as replay:
        try:
            async with venue(place, more=f'[record]\ndirectory = "{place}/record"\n') as (sim, daemon):
                await daemon.agrees_with(sim)
                result = await status("--socket", daemon.socket, "--json")
                record = json.loads(result.stdout)
                assert (result.returncode, record["type"], record["channels"][0]["seq"]) == (0, "status", sim.seq)
                assert record["daemon"]["pid"] == daemon.process.pid

                result = await status("--socket", daemon.socket, "--socket", place / "none.sock")
                assert result.returncode == 1 and b"none.sock" in result.stderr and b"fresh" in result.stdout

                await until((place / "replay.sock").exists)
                result = await status("--socket", place)
        finally:
            replay.kill()
    table = result.stdout.decode()
    assert (result.returncode, result.stderr) == (1, b"")
    assert re.search(rf"^x +itto-4.0 +live +fresh +{sim.session.name} +1,000 ", table, re.MULTILINE)
    assert re.search(r"itto-4.0 +waiting +STALE ", table)
    for heading in "LINE", "GAPS FILLED BY", "SERVICE", "ANOMALIES", "RECORDING", "DAEMON", "READERS":
        assert f"\n{heading} " in table
