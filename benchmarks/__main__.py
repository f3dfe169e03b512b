"""python -m benchmarks [NAME...]"""

import os
import platform
import re
import sys
import tempfile
from pathlib import Path

from benchmarks.board import board_latency
from benchmarks.bridge import bridge
from benchmarks.files import export, options, scaling, stocks
from benchmarks.late_join import growth, late_join
from benchmarks.latency import latency
from benchmarks.subscribers import idle_subscribers
from benchmarks.wire import full_packets, small_packets

BENCHMARKS = {
    each.__name__: each
    for each in (
        stocks, options, export, full_packets, small_packets, latency, board_latency, idle_subscribers,
        late_join, growth, scaling, bridge,
    )
}  # fmt: skip

if unknown := set(sys.argv[1:]) - set(BENCHMARKS):
    sys.exit(f"there is no benchmark {unknown.pop()}; they are {', '.join(BENCHMARKS)}")
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # An installed ittod has its bytecode, as its peers do.
model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
print(f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores; Python {platform.python_version()}")
with tempfile.TemporaryDirectory(prefix="ittod-bench-") as place:
    for name in sys.argv[1:] or BENCHMARKS:
        BENCHMARKS[name](Path(place))
