import gc
import os
import shutil
import signal
import tempfile
from pathlib import Path

import pytest

pytest.register_assert_rewrite("tests.harness")
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # Or each process that a test starts compiles ittod anew.
os.environ["PYDANTIC_DISABLE_PLUGINS"] = "1"  # Or each one searches every installed package for them.
# A shell's background job ignores Ctrl-C, and the processes that tests interrupt would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """What collection imports stays for good, so the garbage collector need not walk it, now or during the tests."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.fixture
def place():
    """A directory whose path is short enough for unix sockets."""
    path = Path(tempfile.mkdtemp(prefix="ittod-"))
    yield path
    shutil.rmtree(path, ignore_errors=True)
