"""Follows a page as a reader would: its commands and its Python, in order, in one directory.

It differs from a reader in two ways. Where a page sleeps, this waits until the job is ready. Where a reader would press
Ctrl-C, this stops at the first output that does not report staleness.
"""

import contextlib
import os
import pty
import re
import select
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

from ittod import client
from tests.files.making import command
from tests.harness import PATIENCE, wait_for

# These run in this process, which saves starting one.
_FILE_COMMAND = re.compile(r"ittod (book|decode|info|export|simulate(?=.* -o ))[^|<>$*]*")
# Each of these is interrupted once it has printed the text.
_ENDLESS_COMMANDS = {
    r"ittod subscribe(?!.*--(snapshot|until-end))": '"type":"snapshot_end"',
}
_ENDLESS_PYTHON = re.compile(r"\bsubscribe\((?!.*until_end)|while True")
_READY = {
    "ittod simulate": "Try: ",
    "ittod run": '"state": "live"',
    "ittod replay": "serving",
    "python examples/trade_log.py": "is live",
}


class InterruptError(Exception):
    """Stands for the reader's Ctrl-C."""


def _text(path):
    return path.read_text() if path.exists() else ""


class Job:
    def __init__(self, line, log, directory, environment):
        self.line = line
        redirection = re.search(r"2>>? *(\S+)", line)
        self._log = directory / redirection[1] if redirection else log
        self._earlier = len(_text(self._log))
        with log.open("w") as file:
            self.process = subprocess.Popen(
                ["bash", "-c", f"exec {line}"], cwd=directory, env=environment, stdout=file, stderr=file
            )

    @property
    def output(self):
        return _text(self._log)[self._earlier :]

    def wait_until_it_says(self, text):
        wait_for(lambda: text in self.output or self.process.poll() is not None, lambda: self.line + self.output)
        assert text in self.output, self.line + self.output

    def stop(self, number):
        self.process.send_signal(number)
        self.process.wait(PATIENCE)


class Shell:
    def __init__(self, directory):
        self.directory = directory
        self.variables = {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}", "PWD": str(directory)}
        self.output = ""
        self._jobs = []
        self._names = {}

    def close(self):
        for job in self._jobs:
            job.stop(signal.SIGKILL)
        for job in self._jobs:
            assert "Traceback" not in job.output, job.output

    def run_commands(self, code):
        for line in code.replace("\\\n", " ").splitlines():
            if line := re.sub(r"(^|\s+)# .*", "", line).strip():
                output = self._run(line) or ""
                assert "Traceback" not in output and "nothing matches" not in output, f"{line}\n{output}"
                self.output += output

    def _run(self, line):
        words = shlex.split(line)
        if words[0] == "sleep":
            self._wait_for_every_channel()
            return self._wait_for_trades()
        if words[0] == "export":
            name, value = words[1].split("=")
            self.variables[name] = value.replace("$PWD", str(self.directory))
            return None
        if words[0] == "kill":
            return self._kill(words[1:])
        if line.endswith("&"):
            ready = next(text for start, text in _READY.items() if line.startswith(start))
            return self._start(line.removesuffix("&")).wait_until_it_says(ready)
        if line.startswith("ittod watch"):
            return self._watch(words)
        for pattern, text in _ENDLESS_COMMANDS.items():
            if re.match(pattern, line):
                job = self._start(line)
                job.wait_until_it_says(text)
                job.stop(signal.SIGINT)
                return job.output
        if _FILE_COMMAND.fullmatch(line):
            with contextlib.chdir(self.directory):
                result = command(*words[1:])
            assert result.status == 0, f"{line}\n{result.err}"
            return result.err
        result = self._run_to_its_end(line)
        # This fails while a channel is stale, as it is for a moment after a lost packet or a stall of the machine.
        deadline = time.monotonic() + PATIENCE
        while line.startswith("ittod status") and result.returncode == 1 and time.monotonic() < deadline:
            result = self._run_to_its_end(line)
        assert result.returncode == 0, f"{line}\n{result.stdout.decode()}{result.stderr.decode()}"
        return (result.stdout + result.stderr).decode()

    def _run_to_its_end(self, line):
        return subprocess.run(
            ["bash", "-c", line], cwd=self.directory, env=self._environment, capture_output=True, timeout=PATIENCE
        )

    @property
    def _environment(self):
        return os.environ | self.variables

    def _start(self, line):
        self._jobs.append(Job(line, self.directory / f"job-{len(self._jobs)}.txt", self.directory, self._environment))
        return self._jobs[-1]

    def _running(self, text):
        return [job for job in self._jobs if text in job.line and job.process.poll() is None]

    def _kill(self, words):
        number = signal.SIGKILL if "-9" in words else signal.SIGTERM
        for word in words:
            if word != "-9":
                [job] = self._running(word.removeprefix("%?"))
                job.stop(number)

    def _wait_for_every_channel(self):
        """A daemon counts as ready at its first live channel, and the plant has five."""
        if self._running("--plant") and self._running("ittod run"):
            socket = self.directory / "ittod-sim.sock"
            wait_for(lambda: not any(each["stale"] for each in client.status(socket).channels), "every channel")

    def _wait_for_trades(self):
        """Jobs are ready once they have been started, but the tutorial also sleeps so that its log can grow."""
        if self._running("trade_log") and self._running("ittod run"):
            log = self.directory / "trades.jsonl"
            before = len(_text(log))
            wait_for(lambda: len(_text(log)) > before, "a trade to be logged")

    def _watch(self, words):
        ours, theirs = pty.openpty()
        terminal = {"stdin": theirs, "stdout": theirs, "stderr": theirs, "start_new_session": True}
        screen = bytearray()

        def shows_prices():
            if select.select([ours], [], [], 0)[0]:
                screen.extend(os.read(ours, 1 << 16))
            return b"AAPL" in screen and re.search(rb"\d\.\d\d", screen)

        with subprocess.Popen(words, cwd=self.directory, env=self._environment, **terminal) as process:
            try:
                wait_for(shows_prices, lambda: screen)
            finally:
                process.kill()
                os.close(ours)
                os.close(theirs)

    def run_python(self, code, monkeypatch):
        """A page's blocks share their names. Returns what this one printed."""
        printed = []
        endless = _ENDLESS_PYTHON.search(code) and not re.search(r"^ +break$", code, re.MULTILINE)

        def show(*values, **_options):
            printed.append(" ".join(map(str, values)) + "\n")
            if endless and "is stale" not in printed[-1]:
                raise InterruptError

        self._names["print"] = show
        with monkeypatch.context() as patch, contextlib.suppress(InterruptError):
            patch.chdir(self.directory)
            for name, value in self.variables.items():
                patch.setenv(name, value)
            exec(code, self._names)
        self.output += "".join(printed)
        return "".join(printed)
