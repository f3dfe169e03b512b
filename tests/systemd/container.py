"""A Debian system in a folder, booted under its own systemd, with no network but its own."""

import contextlib
import os
import platform
import shutil
import signal
import subprocess
import sys
import tomllib
from pathlib import Path

from tests.harness import PATIENCE, ROOT, wait_for

PACKAGES = "systemd,dbus,python3-venv,python3-dev,gcc,libc6-dev,iproute2,procps,nats-server"
PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
CHECKOUT = "/root/ittod"
WHEELS = "/root/wheels"


def _package_source():
    """This host's Debian release, and the address from which its apt takes that release."""
    release = platform.freedesktop_os_release().get("VERSION_CODENAME")
    command = "apt-get", "indextargets", "--no-release-info", "--format", "$(REPO_URI)", f"Release: {release}"
    addresses = subprocess.check_output([*command, "Component: main"], text=True).split()
    assert addresses, f"apt on this host has no source for the Debian release {release}"
    return release, addresses[0]


def bootstrap(root):
    """It takes minutes, so the folder is kept for later runs, which work on copies."""
    finished = root.with_suffix(".packages")
    if finished.exists() and finished.read_text() == PACKAGES:
        return
    shutil.rmtree(root, ignore_errors=True)
    root.parent.mkdir(parents=True, exist_ok=True)
    release, address = _package_source()
    subprocess.run(["debootstrap", "--variant=minbase", f"--include={PACKAGES}", release, root, address], check=True)
    finished.write_text(PACKAGES)


def copy_of(root, copy):
    subprocess.run(["cp", "--archive", "--reflink=auto", root, copy], check=True)
    return copy


def copy_checkout(root):
    listing = "git", "ls-files", "-z", "--cached", "--others", "--exclude-standard"
    for name in subprocess.check_output(listing, cwd=ROOT, text=True).split("\0"):
        if (ROOT / name).is_file():
            copy = root / CHECKOUT[1:] / name
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, copy)


def fetch_wheels(root):
    """The container can reach no package index. Its Python is this release's, so the host's own chooses the wheels."""
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())
    project = settings["project"]
    needed = settings["build-system"]["requires"] + project["dependencies"] + project["optional-dependencies"]["nats"]
    pip = sys.executable, "-m", "pip", "--python", "/usr/bin/python3"
    subprocess.run([*pip, "wheel", "--quiet", "--wheel-dir", root / WHEELS[1:], *needed], check=True)


class Container:
    def __init__(self, root, init_pid):
        self.root = root
        self._init_pid = init_pid

    def attempt(self, script, timeout=2 * PATIENCE):
        """Runs a shell script inside, as root."""
        command = "nsenter", f"--target={self._init_pid}", "--all", "bash", "-euc", script
        options = {"stdin": subprocess.DEVNULL, "capture_output": True, "text": True, "timeout": timeout}
        return subprocess.run(command, env={"PATH": PATH, "HOME": "/root"}, **options)

    def run(self, script, timeout=2 * PATIENCE):
        result = self.attempt(script, timeout)
        assert result.returncode == 0, f"{script}\n{result.stdout}{result.stderr}"
        return result.stdout.strip()

    def path(self, inside):
        return self.root / inside.lstrip("/")

    def write(self, inside, text, mode=0o644):
        self.path(inside).parent.mkdir(parents=True, exist_ok=True)
        self.path(inside).write_text(text)
        self.path(inside).chmod(mode)


def _init_of(nspawn):
    """systemd's process, once it runs. Before that, nspawn has other children, which are not yet in the container."""
    assert nspawn.poll() is None, "systemd-nspawn has ended"
    for child in Path(f"/proc/{nspawn.pid}/task/{nspawn.pid}/children").read_text().split():
        with contextlib.suppress(OSError):
            if Path(f"/proc/{child}/comm").read_text() == "systemd\n":
                return int(child)
    return None


@contextlib.contextmanager
def booted(root):
    options = "--boot", "--private-network", "--register=no", "--keep-unit", "--link-journal=no", "--console=read-only"
    with subprocess.Popen(["systemd-nspawn", *options, "--directory", root], stdin=subprocess.DEVNULL) as nspawn:
        init_pid = None
        try:
            init_pid = wait_for(lambda: _init_of(nspawn), "the container's systemd")
            container = Container(root, init_pid)
            wait_for(lambda: container.attempt("systemctl is-active multi-user.target").returncode == 0, "the boot")
            yield container
        finally:
            nspawn.terminate()  # It asks systemd to shut down.
            try:
                nspawn.wait(PATIENCE)
            except subprocess.TimeoutExpired:
                os.kill(init_pid or nspawn.pid, signal.SIGKILL)
