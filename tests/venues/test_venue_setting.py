"""A channel's venue, wherever it goes."""

import asyncio
import urllib.request

from ittod.sim import Simulator
from tests.client.venue import day
from tests.harness import Daemon, ittod, records
from tests.service import formats
from tests.service.rig import free_port, recording


async def test_it_is_in_records_status_metrics_and_the_journal(place):
    port = free_port()
    async with Simulator(day(), start=300, heartbeat=0.1, password_file=place / "password") as sim:
        config = f'[metrics]\naddress = "127.0.0.1:{port}"\n{recording()}{sim.channel_config("x", venue="NOM")}'
        async with Daemon(place, config) as daemon:
            assert (await daemon.agrees_with(sim))["venue"] == "NOM"
            reader = await daemon.subscribe(streams=["book", "orders", "instruments"], venues=["nom"])
            assert {record["venue"] for record in reader.of("channel", "book", "order", "instrument")} == {"NOM"}
            page = await asyncio.to_thread(lambda: urllib.request.urlopen(f"http://127.0.0.1:{port}/metrics").read())
            assert b'ittod_channel_info{channel="x",feed="itto-4.0",venue="NOM"} 1' in page
            assert ittod("status", "--socket", daemon.socket).stdout.split()[:3] == [b"x", b"NOM", b"itto-4.0"]
    [journal] = place.rglob("*.journal")
    assert formats.header(journal)["venue"] == "NOM"
    assert {book["venue"] for book in records(ittod("book", journal, "--json").stdout)} == {"NOM"}
