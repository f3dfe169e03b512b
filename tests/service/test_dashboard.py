"""Each query of the Grafana dashboard, on a real Prometheus that scrapes the simulated plant."""

import asyncio
import contextlib
import json
import shutil
import subprocess
from urllib.parse import urlencode

import pytest

from ittod.sim import Plant, plant_day
from ittod.sim.plant import CHANNELS
from tests.harness import ROOT, Daemon, until
from tests.service.rig import free_port
from tests.service.test_metrics import exchange_bytes
from tests.venues.plant import HASTY, caught_up

PANELS = {panel["title"]: panel for panel in json.loads((ROOT / "config/dashboard.json").read_text())["panels"]}


@contextlib.contextmanager
def prometheus(place, ports):
    port = free_port()
    job = {"job_name": "ittod", "static_configs": [{"targets": [f"127.0.0.1:{each}" for each in ports]}]}
    (place / "prometheus.yml").write_text(json.dumps({"global": {"scrape_interval": "400ms"}, "scrape_configs": [job]}))
    options = "--config.file=prometheus.yml", "--storage.tsdb.path=data", f"--web.listen-address=127.0.0.1:{port}"
    with subprocess.Popen(["prometheus", *options, "--log.level=error"], cwd=place) as process:
        try:
            yield port
        finally:
            process.kill()


async def drawn(port, title, venue=".*"):
    """The panel's values by their legends, as Grafana would name them."""
    values = {}
    for target in PANELS[title]["targets"]:
        query = target["expr"].replace("$venue", venue).replace("$__rate_interval", "1m")
        answer = await exchange_bytes(
            port, f"GET /api/v1/query?{urlencode({'query': query})} HTTP/1.0\r\n\r\n".encode()
        )
        legend = target["legendFormat"].replace("{{", "{").replace("}}", "}")
        for series in json.loads(answer.partition(b"\r\n\r\n")[2])["data"]["result"]:
            values[legend.format(**series["metric"])] = float(series["value"][1])
    return values


@pytest.mark.skipif(not shutil.which("prometheus"), reason="Prometheus is not installed")
async def test_every_panel_shows_what_happened(place):
    async def shows(title, condition):
        async def does():
            seen[title] = await drawn(port, title)
            return condition(seen[title]) or await asyncio.sleep(0.3)

        await until(does, lambda: (title, seen[title]))

    def above_zero(*legends):
        return lambda values: {legend for legend, value in values.items() if value > 0} == set(legends)

    seen = {}
    ports = free_port(), free_port()
    plant = Plant(plant_day(instruments=8, letters="A"), start=500, heartbeat=0.3, password_file=place / "password")
    nom = plant.simulators["nom"]
    with prometheus(place, ports) as port:
        async with plant:
            main = "".join(plant.channel_config(name) + HASTY for name in CHANNELS if name != "bx-trades")
            async with (
                Daemon(place, f"[metrics]\naddress = {ports[0]}\n{main}"),
                Daemon(place, f"[metrics]\naddress = {ports[1]}\n{plant.channel_config('bx-trades')}", "b") as other,
            ):
                await caught_up(plant, place)
                plant.simulators["ise"].switch("B", False)
                await shows("Daemons", above_zero(*(f"127.0.0.1:{each}" for each in ports)))
                await shows("Freshness by venue", {"NOM": 0, "BX": 0, "ISE": 0, "NASDAQ": 0}.__eq__)
                nom.publish(7, lost_on="AB")
                plant.publish(1500)
                await shows("Messages a second", above_zero(*CHANNELS))
                await shows("Silent lines", above_zero("ise B"))
                await shows("Loss by line", above_zero("nom A", "nom B"))
                await shows("Gaps a minute", above_zero("requests"))
                await shows("Delay from the exchange", lambda values: any(value >= 0 for value in values.values()))
                await shows("Delay in the daemon", above_zero(*CHANNELS))
                await shows("Verdicts", lambda values: values["proven"] >= len(CHANNELS) and not values["rejected"])
                await shows("Logins", lambda values: "nom glimpse" in values and values["glimpse rejected"] == 0)
                assert set(await drawn(port, "Messages a second", "BX")) == {"bx-quotes", "bx-trades"}

                await other.stop()
                await shows("Freshness by venue", {"NOM": 0, "BX": 1, "ISE": 0, "NASDAQ": 0}.__eq__)
    assert seen.keys() == PANELS.keys()
