"""Installs an earlier commit of ittod, for the benchmarks to run beside the present one."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

LAST_RELEASE = "82a918d"

_ROOT = Path(__file__).parents[1]


class EarlierError(Exception):
    """The earlier ittod cannot be had."""


def _output(*command: object) -> bytes:
    try:
        result = subprocess.run(list(map(str, command)), cwd=_ROOT, capture_output=True)
    except OSError as error:
        raise EarlierError(f"cannot run {command[0]}: {error.strerror}") from None
    if result.returncode:
        raise EarlierError(result.stderr.decode(errors="replace").strip())
    return result.stdout


def command_of(name: str) -> str:
    """The `ittod` command of a commit. The path of an installed `ittod` command stands for itself."""
    if os.path.isfile(name) and os.access(name, os.X_OK):
        return os.path.abspath(name)
    try:
        commit = _output("git", "rev-parse", "--verify", "--end-of-options", f"{name}^{{commit}}").decode().strip()
    except EarlierError as error:
        raise EarlierError(f"{name} is neither a command nor a commit of this repository ({error})") from None
    # It gets an environment of its own, since its requirements may not be today's.
    environment = _ROOT / "build" / "earlier" / commit
    command = environment / "bin" / "ittod"
    if not command.exists():
        print(f"installing {name} in {environment}", file=sys.stderr, flush=True)
        _output(sys.executable, "-m", "venv", "--clear", environment)
        with tempfile.TemporaryDirectory(prefix="ittod-earlier-") as source:
            with tarfile.open(fileobj=io.BytesIO(_output("git", "archive", commit))) as archive:
                archive.extractall(source, filter="data")
            _output(environment / "bin" / "python", "-m", "pip", "install", "--quiet", f"{source}[nats,parquet]")
    return str(command)
