"""The documented installation, and a host's faults, under a real systemd. `make systemd-test` runs this as root.

The tests share one container, and each leaves the unit running and its channel live.
"""

import contextlib
import json
import os
import re
import shutil
import tempfile
from pathlib import Path

import pytest

from tests.harness import ROOT, records, wait_for
from tests.systemd.container import CHECKOUT, WHEELS, booted, bootstrap, copy_checkout, copy_of, fetch_wheels

MANUAL = (ROOT / "docs" / "operate/install.md").read_text()
DEBIAN = Path(os.environ.get("DEBIAN", ROOT / "build" / "systemd-test" / "debian")).absolute()
CONFIG = "/etc/ittod/ittod.toml"
PASSWORD = "/etc/ittod/passwords/nom"
INSTALL_SECONDS = 1200

pytestmark = pytest.mark.timeout(2 * INSTALL_SECONDS)

# It stands in for the operator's editor. It starts an exchange that multicasts on an interface of the container's own,
# and puts that exchange's channel in place of the sample's, whose addresses must never be used.
EDITOR = r"""#!/bin/bash
set -eu
ip link add feed0 type veth peer name exchange0
ip address add 10.0.0.1/24 dev feed0
ip link set feed0 up
ip link set exchange0 up
systemd-run --unit exchange ittod simulate --config /root/exchange.toml --instruments 20 --start 1000 --rate 300 \
    --interface 10.0.0.1 --line 239.1.1.1:18000 --line 239.1.1.2:18000
timeout 30 sh -c 'until [ -e /root/exchange.toml ]; do sleep 0.1; done'
sed -i '/^\[\[channel\]\]/,$d' "$1"
printf '[record]\ndirectory = "/var/lib/ittod"\ncheckpoint_seconds = 2\n' >>"$1"
sed -n '/^\[\[channel\]\]/,$p' /root/exchange.toml | sed 's#^password_file = .*#password_file = "passwords/nom"#' >>"$1"
cp /root/exchange.password "$2"
"""


def install(host):
    """Runs the manual's own lines."""
    steps = re.search(r"```sh\n(.*?)```", MANUAL, re.S)[1].replace("READER", "reader")
    steps = steps.replace("pip install . ", "pip install '.[nats]' ")
    host.write("/usr/local/bin/editor", EDITOR, 0o755)
    host.write("/etc/pip.conf", f"[global]\nno-index = true\nfind-links = {WHEELS}\n")
    # The kernel's limits are the host's, and a container may not change them. The file must still be well formed.
    host.write("/usr/local/sbin/sysctl", '#!/bin/sh\nexec /usr/sbin/sysctl --dry-run --ignore "$@"\n', 0o755)
    # `ittod status` exits 1 until the channel is live, and an operator would simply look again.
    steps = steps.replace("\nittod status\n", "\ntimeout 30 sh -c 'until ittod status; do sleep 0.2; done'\n")
    host.run(f"useradd reader; cd {CHECKOUT}\n{steps}", INSTALL_SECONDS)


@pytest.fixture(scope="module")
def installed():
    assert os.geteuid() == 0, "run this as root"
    for tool in "debootstrap", "systemd-nspawn":
        assert shutil.which(tool), "install the packages debootstrap and systemd-container"
    bootstrap(DEBIAN)
    with tempfile.TemporaryDirectory(dir=DEBIAN.parent) as scratch:
        root = copy_of(DEBIAN, Path(scratch, "ittod-test"))
        copy_checkout(root)
        fetch_wheels(root)
        with booted(root) as host:
            install(host)
            yield host


@pytest.fixture
def host(installed):
    installed.run("journalctl --rotate --vacuum-time=1us")
    yield installed
    print(installed.run("journalctl --no-pager --lines=60"))
    installed.run("rm -rf /etc/systemd/system/ittod*.service.d; systemctl daemon-reload")
    live(installed)


def status(host, socket="ittod"):
    return json.loads(host.attempt(f"ittod status --json --socket /run/ittod/{socket}.sock").stdout or "{}")


def channel_where(host, condition, what, socket="ittod"):
    return wait_for(lambda: next(filter(condition, status(host, socket).get("channels", ())), None), what)


def live(host, socket="ittod"):
    return channel_where(host, lambda channel: not channel["stale"], "a live channel", socket)


def recording(host):
    """The status of the recording, once it is being written."""

    def is_written(channel):
        return not channel["stale"] and channel["recording"]["ok"] and channel["recording"]["bytes"] > 1000

    return channel_where(host, is_written, "the recording")["recording"]


def unit(host, name, of="ittod"):
    return host.run(f"systemctl show --value --property={name} {of}")


def logged(host, words, priority="warning", of="ittod"):
    def search():
        log = host.run(f"journalctl --unit={of} --priority={priority} --output=cat")
        return words in log and log

    return wait_for(search, f"{words!r} in the journal")


def drop_in(host, name, setting):
    host.write(f"/etc/systemd/system/{name}.service.d/test.conf", f"[Service]\n{setting}\n")
    host.run("systemctl daemon-reload")


@contextlib.contextmanager
def edited(host, path, change):
    before = host.path(path).read_text()
    host.path(path).write_text(change(before))
    try:
        yield
    finally:
        host.path(path).write_text(before)


def test_the_installed_unit_is_live_unprivileged_and_read_by_its_group_alone(host):
    assert all(line["packets"] for line in live(host)["lines"])
    assert host.run(f"ps -o user= -p {unit(host, 'MainPID')}") == "ittod"
    assert unit(host, "UnitFileState") == "enabled"
    wait_for(lambda: unit(host, "StatusText").endswith(" live"), "the status line")
    channel_where(host, lambda channel: channel["recording"]["checkpoints"], "a checkpoint inside the sandbox")
    host.run("runuser -u reader ittod status")
    assert host.attempt("runuser -u nobody ittod status").returncode != 0


def test_a_wrong_configuration_shows_as_trouble_and_is_not_tried_again(host):
    with edited(host, CONFIG, lambda text: "misspelt = 1\n" + text):
        assert host.attempt("systemctl restart ittod").returncode != 0
        logged(host, "misspelt: unknown key")
        assert (unit(host, "ActiveState"), unit(host, "ExecMainStatus")) == ("failed", "2")
    host.run("systemctl start ittod")


def test_a_reload_fails_unless_the_whole_file_is_in_force(host):
    pid = unit(host, "MainPID")
    for path, change, words in (
        (CONFIG, lambda text: "misspelt = 1\n" + text, "reload_refused"),
        (CONFIG, lambda text: text.replace(":9464", ":9465"), "the changes to metrics need a restart"),
        (PASSWORD, lambda text: "Another1", "the new password of defaults.glimpse"),
    ):
        with edited(host, path, change):
            assert host.attempt("systemctl reload ittod").returncode != 0
            logged(host, words)
    host.run("systemctl reload ittod")
    assert (unit(host, "ActiveState"), unit(host, "MainPID")) == ("active", pid)


def test_the_watchdog_leaves_a_traceback_and_the_daemon_comes_back_from_its_journal(host):
    drop_in(host, "ittod", "WatchdogSec=3\nLimitCORE=0")
    host.run("systemctl restart ittod")
    journal, started = recording(host)["journal"], status(host)["daemon"]["started"]
    host.run(f"kill -STOP {unit(host, 'MainPID')}")
    assert "Fatal Python error: Aborted" in logged(host, 'service/daemon.py", line')
    assert recording(host)["journal"] == journal
    assert status(host)["daemon"]["started"] > started
    host.run("rm -r /etc/systemd/system/ittod.service.d; systemctl daemon-reload; systemctl restart ittod")


def test_what_a_run_as_root_leaves_does_not_stop_the_unit(host):
    host.run("systemctl stop ittod; rm -r /var/lib/ittod/*")
    host.run(f"systemd-run --unit by-hand ittod run -c {CONFIG}")
    journal = recording(host)["journal"]
    host.run("systemctl kill --signal=KILL by-hand")
    assert host.run("find /var/lib/ittod ! -user ittod") == ""
    assert host.run("stat --format=%U /run/ittod/ittod.sock") == "root"
    host.run("chown -R root:root /var/lib/ittod/*")  # as release 0.1.0 left them
    host.run("systemctl start ittod")
    assert recording(host)["journal"] == journal


def test_a_journal_from_a_clock_that_was_ahead_is_not_taken_for_the_last(host):
    """The clock is the host's, so the test renames the file as that clock would have named it."""
    earlier = Path(recording(host)["journal"])
    host.run(f"systemctl stop ittod; chmod a-w {earlier}; systemctl start ittod")
    last = recording(host)["journal"]
    assert last != str(earlier)
    host.run(f"systemctl stop ittod; chmod u+w {earlier}; mv {earlier} {earlier.with_name('2099' + earlier.name[4:])}")
    host.run("systemctl start ittod")
    assert recording(host)["journal"] == last


def test_recording_resumes_when_a_full_disk_has_room_again(host):
    host.run("systemctl stop ittod; mount -t tmpfs -o size=8M small /var/lib/ittod; systemctl start ittod")
    journal = recording(host)["journal"]
    assert "No space left" in host.attempt("cat /dev/zero >/var/lib/ittod/filler").stderr
    logged(host, "cannot write: No space left on device")
    stopped = live(host)
    assert not stopped["recording"]["ok"]
    host.run("rm /var/lib/ittod/filler")
    logged(host, "recording_resumed", "info")
    assert (recording(host)["journal"], recording(host)["missed"]) == (journal, 0)
    host.run("systemctl stop ittod")
    books = records(host.run(f"ittod book {journal} --json"))
    assert max(book["seq"] for book in books) >= stopped["seq"]
    assert not any(book["stale"] for book in books)
    host.run("umount /var/lib/ittod; systemctl start ittod")


def test_a_missing_interface_is_joined_when_it_comes_and_again_when_it_is_made_anew(host):
    late_line = 'lines = [{ address = "239.1.1.3:18000", interface = "feed1" }, '
    with edited(host, CONFIG, lambda text: text.replace("lines = [", late_line)):
        host.run("systemctl restart ittod")
        logged(host, "line_unavailable")
        live(host)
        for _ in range(2):
            host.run("ip link add feed1 up type veth peer name exchange1")
            wait_for(lambda: "239.1.1.3" in host.run("ip maddr show dev feed1"), "the group on the new interface")
            host.run("ip link delete feed1")
    host.run("systemctl restart ittod")


def configure_standby(host, name):
    text = host.path(CONFIG).read_text().replace(":9464", ":9465")
    text = text.replace("ittod.sock", f"{name}.sock").replace('"/var/lib/ittod"', f'"/var/lib/ittod/{name}"')
    host.write(f"/etc/ittod/{name}.toml", text)


def test_the_documented_upgrade_and_rollback_keep_a_live_daemon(host):
    manual = (ROOT / "docs" / "operate/standby.md").read_text().partition("## Upgrading with no outage")[2]
    install_next, start_next, _, stop_old, roll_back, *_ = re.findall(r"```sh\n(.*?)```", manual, re.S)
    # This release stands in for the next, and is not compiled a second time.
    make_unit = install_next[install_next.index("sed ") :]
    host.run(f"ln -s ittod /opt/ittod-next; cd {CHECKOUT}\n{make_unit}")
    configure_standby(host, "next")
    host.run(start_next)
    live(host, "next")
    host.run(stop_old)
    assert host.run("ls /run/ittod") == "next.sock"
    host.run("systemctl reload ittod-next; ittod status --socket /run/ittod")
    start_old, _, stop_next = roll_back.splitlines()
    host.run(start_old)
    live(host)
    host.run(stop_next)
    assert host.run("ls /run/ittod") == "ittod.sock"


def test_an_instance_runs_beside_the_plain_unit(host):
    configure_standby(host, "second")
    host.run("systemctl start ittod@second")
    live(host, "second")
    host.run("systemctl reload ittod@second; systemctl stop ittod@second")
    assert host.run("ls /run/ittod") == "ittod.sock"


def test_the_bridge_reaches_a_socket_that_is_given_to_another_group(host):
    host.run("groupadd traders; systemctl start nats-server")
    for name in "ittod", "ittod-bridge":
        drop_in(host, name, "SupplementaryGroups=traders")
    with edited(host, CONFIG, lambda text: text.replace("[publish]", '[publish]\ngroup = "traders"')):
        host.run("systemctl restart ittod ittod-bridge")
        assert host.run("stat --format=%G /run/ittod/ittod.sock") == "traders"
        subscriber = r"exec 3<>/dev/tcp/127.0.0.1/4222; printf 'SUB > 1\r\n' >&3; grep -m1 -a bids <&3"
        assert json.loads(host.run(subscriber))["type"] == "book"
    host.run("systemctl stop ittod-bridge; systemctl restart ittod")
