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


@pytest.fixture
def place():
    """A directory whose path is short enough for unix sockets."""
    path = Path(tempfile.mkdtemp(prefix="ittod-"))
    yield path
    shutil.rmtree(path, ignore_errors=True)
