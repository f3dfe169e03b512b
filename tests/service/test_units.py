"""The systemd units, as far as they can be checked with no systemd running."""

import re
import shutil
import subprocess

import pytest

from tests.harness import ROOT

UNITS = sorted((ROOT / "systemd").glob("*.service"))
DAEMONS = [ROOT / "systemd" / name for name in ("ittod.service", "ittod@.service")]
needs_systemd = pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd-analyze is not installed")


def analyze(*arguments):
    result = subprocess.run(["systemd-analyze", *arguments], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout + result.stderr


def settings(unit):
    return [line for line in unit.read_text().splitlines() if re.match(r"\w+=", line)]


@needs_systemd
@pytest.mark.parametrize("unit", UNITS, ids=lambda unit: unit.name)
def test_each_unit_is_clean_and_sandboxed(unit):
    assert "ittod" not in analyze("verify", unit)  # It also remarks on the host's own units.
    exposure = re.search(r"Overall exposure level for \S+: ([\d.]+)", analyze("security", "--offline=true", unit))
    assert float(exposure[1]) <= 2.0


def test_the_template_differs_only_by_its_name():
    plain, template = map(settings, DAEMONS)
    different = {one.partition("=")[0] for one, other in zip(plain, template, strict=True) if one != other}
    assert different == {"Description", "ExecStart", "ExecReload", "SyslogIdentifier"}
    assert {"Type=notify", "RestartPreventExitStatus=2", "RuntimeDirectoryPreserve=yes"} <= set(plain)
