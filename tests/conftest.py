import os
import shutil
import signal
import tempfile
from collections import Counter
from pathlib import Path

import pytest

pytest.register_assert_rewrite("tests.harness")
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # Or each process that a test starts compiles ittod anew.
os.environ["PYDANTIC_DISABLE_PLUGINS"] = "1"  # Or each one searches every installed package for them.
# A shell's background job ignores Ctrl-C, and the processes that tests interrupt would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="run only every third case of the tests marked many_cases")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("quick"):
        return
    cases = Counter()
    kept = []
    left_out = []
    for item in items:
        test = item.path, item.originalname
        is_left_out = item.get_closest_marker("many_cases") and cases[test] % 3
        (left_out if is_left_out else kept).append(item)
        cases[test] += 1
    config.hook.pytest_deselected(items=left_out)
    items[:] = kept


@pytest.fixture
def place():
    """A directory whose path is short enough for unix sockets."""
    path = Path(tempfile.mkdtemp(prefix="ittod-"))
    yield path
    shutil.rmtree(path, ignore_errors=True)
