"""The alert rules, as promtool evaluates them."""

import json
import re
import subprocess
from datetime import datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

from tests.service.test_metrics import RULES, needs_promtool

NEW_YORK = ZoneInfo("America/New_York")
pytestmark = needs_promtool


def run_cases(place, files):
    paths = [place / f"{number}.yml" for number in range(len(files))]
    for path, content in zip(paths, files, strict=True):
        path.write_text(json.dumps(content))  # JSON is also YAML.
    subprocess.run(["promtool", "test", "rules", *paths], check=True)


def test_each_alert_fires_when_it_should():
    cases = Path(__file__).with_name("alerts.yml")
    subprocess.run(["promtool", "check", "rules", RULES], check=True)
    subprocess.run(["promtool", "test", "rules", cases], check=True)
    assert all(f'alertname="{alert}"' in cases.read_text() for alert in re.findall(r"alert: (\w+)", RULES.read_text()))


def test_summer_time_agrees_with_the_time_zone_database_in_every_kind_of_year(place):
    expression = re.search(r"record: ittod:new_york_hours_behind\s+expr: >\n(.*?)\n\n", RULES.read_text(), re.S)[1]
    noons = [datetime(2026, 1, 1, 12, tzinfo=NEW_YORK) + timedelta(days) for days in range(11 * 365)]
    checks = [
        {
            "expr": expression,
            "eval_time": f"{noon.timestamp():.0f}s",
            "exp_samples": [{"labels": "{}", "value": -noon.utcoffset() / timedelta(hours=1)}],
        }
        for noon in noons
        if noon.day == 1 or (noon.month in (3, 11) and noon.day < 16)
    ]
    run_cases(place, [{"evaluation_interval": "100y", "tests": [{"interval": "1m", "promql_expr_test": checks}]}])


def deaf_channel_at(moment, alerts):
    """promtool's clock starts in 1970, so it takes one long step to the moment."""
    step = f"{datetime.fromisoformat(moment).replace(tzinfo=NEW_YORK).timestamp():.0f}s"
    expected = [{"labels": "{}", "value": 1}] if alerts else []
    case = {
        "interval": step,
        "input_series": [{"series": 'ittod_channel_state{channel="a", state="waiting"}', "values": "1 1"}],
        "promql_expr_test": [
            {"expr": 'count(ALERTS{alertname="IttodChannelSilent"})', "eval_time": step, "exp_samples": expected}
        ],
    }
    return {"rule_files": [str(RULES)], "evaluation_interval": step, "tests": [case]}


def test_a_deaf_channel_is_noticed_from_the_open_to_the_close_in_summer_and_in_winter(place):
    hours = {"09:29": False, "09:30": True, "15:59": True, "16:00": False}
    files = [deaf_channel_at(f"{day} {hour}", hours[hour]) for day in ("2027-03-12", "2027-03-15") for hour in hours]
    run_cases(place, [*files, deaf_channel_at("2027-07-03 12:00", False)])
