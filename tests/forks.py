"""Starts `ittod` by forking a process that has already imported it.

The suite starts the command hundreds of times, and the imports would be most of what each start costs. A fork is a real
process all the same: it has its own id, takes signals, and ends through Python's ordinary exit with a status.
A test that needs a new interpreter starts `ITTOD` itself.

The test process keeps one server, which forks a watcher for each request. The watcher forks the command, and reports
its id and then its exit status, since only a parent can learn that.
"""

import atexit
import contextlib
import functools
import gc
import importlib
import json
import os
import pkgutil
import re
import runpy
import select
import signal
import socket
import subprocess
import sys

_LONGEST_REQUEST = 1 << 20
# Arrow starts threads, which a fork would lose, and few commands need it or the terminal view.
_NOT_IMPORTED = re.compile(r"__main__|arrow|parquet|cli\.(watch|demo)\.")


class Fork:
    """Runs `ittod ARGUMENTS`, as `Popen` would. Python has already started, so PYTHONPATH and its like do nothing."""

    def __init__(self, arguments, stdout, stderr, env=None, cwd=os.curdir):
        self.args = list(map(str, arguments))
        self.returncode = None
        self._reports, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        request = json.dumps([self.args, os.path.abspath(cwd), dict(env or os.environ)]).encode()
        with theirs:
            socket.send_fds(_server(), [request], [theirs.fileno(), stdout.fileno(), stderr.fileno()])
        self.pid = int(self._reports.recv(32))

    def poll(self):
        with contextlib.suppress(subprocess.TimeoutExpired):
            return self.wait(0)

    def wait(self, timeout=None):
        if self.returncode is None:
            if not select.select([self._reports], [], [], timeout)[0]:
                raise subprocess.TimeoutExpired(self.args, timeout)
            with self._reports:
                self.returncode = int(self._reports.recv(32))
        return self.returncode

    def send_signal(self, number):
        if self.poll() is None:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def kill(self):
        self.send_signal(signal.SIGKILL)


@functools.cache
def _server():
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    with theirs:
        # Python is told not to search this file's folder, whose subfolders have the names of other packages.
        process = subprocess.Popen([sys.executable, "-P", __file__], stdin=theirs, stdout=subprocess.DEVNULL)
    atexit.register(process.wait)
    atexit.register(ours.shutdown, socket.SHUT_WR)
    return ours


def _serve(requests):
    """Returns True in a new process that is ready to be the command, and False once the tests are over."""
    while True:
        request, files, _, _ = socket.recv_fds(requests, _LONGEST_REQUEST, 3)
        with contextlib.suppress(ChildProcessError):
            while os.waitpid(-1, os.WNOHANG)[0]:
                pass
        if not request:
            return False
        if os.fork() == 0:
            reports, stdout, stderr = files
            _fork_and_watch(reports)
            _become_command(stdout, stderr, *json.loads(request))
            return True
        for file in files:
            os.close(file)


def _fork_and_watch(reports):
    """Returns only in the new process."""
    pid = os.fork()
    if pid == 0:
        os.close(reports)
        return
    try:
        os.write(reports, b"%d" % pid)
        os.write(reports, b"%d" % os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
    finally:
        os._exit(0)


def _become_command(stdout, stderr, arguments, directory, environment):
    for number, file in enumerate([os.open(os.devnull, os.O_RDONLY), stdout, stderr]):
        os.dup2(file, number)
        os.close(file)
    os.chdir(directory)
    os.environ.clear()
    os.environ.update(environment)
    sys.argv[1:] = arguments


def _import_ittod():
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Otherwise NumPy starts threads too.
    for module in pkgutil.walk_packages(importlib.import_module("ittod").__path__, "ittod."):
        if not _NOT_IMPORTED.search(module.name):
            importlib.import_module(module.name)
    assert len(os.listdir("/proc/self/task")) == 1, "an import has started a thread"
    gc.freeze()  # The collector would otherwise write to every object, and each fork would copy them.


if __name__ == "__main__":
    _import_ittod()
    with socket.socket(fileno=os.dup(0)) as requests:
        is_command = _serve(requests)
    if is_command:
        runpy.run_module("ittod", run_name="__main__")
