"""Each venue's effective spread on each day of a month, worked out on a Dask cluster.

    pip install pyarrow "dask[distributed]"
    ittod simulate --plant --days 21 --messages 5000 -o month
    python examples/month.py month

Without --scheduler it starts a cluster on this machine. Every worker needs ittod, and the files under the same paths.
"""

import argparse

import pyarrow
import pyarrow.compute
from dask.distributed import Client

from ittod import history


def effective_spread(part: history.Day) -> pyarrow.Table:
    """Twice a trade's distance from the middle of its venue's quote, averaged over each underlying's trades."""
    column = pyarrow.compute.field
    trades = part.table("tbbo").filter(~column("stale") & ~column("broken") & (column("kind") != "cross"))
    both_sides = pyarrow.compute.add(trades["bid_price"], trades["ask_price"])  # null unless both are quoted
    spread = pyarrow.compute.abs(pyarrow.compute.subtract(pyarrow.compute.multiply(trades["price"], 2), both_sides))
    trades = trades.append_column("spread", spread)
    trades = trades.append_column("date", pyarrow.array([part.date] * len(trades), pyarrow.date32()))
    groups = trades.group_by(["date", "venue", "underlying"], use_threads=False)
    return groups.aggregate([("spread", "mean"), ("size", "sum")]).sort_by("underlying")


def on_cluster(client: Client, directory: str) -> pyarrow.Table:
    parts = history.open(directory).parts()
    return pyarrow.concat_tables(client.gather(client.map(effective_spread, parts)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("directory")
    parser.add_argument("--scheduler", help="the address of a running cluster, like tcp://10.0.0.5:8786")
    parser.add_argument("--workers", type=int, help="how many to start on this machine; by default one for each core")
    arguments = parser.parse_args()
    local = {"n_workers": arguments.workers, "threads_per_worker": 1, "dashboard_address": None}
    with Client(arguments.scheduler) if arguments.scheduler else Client(**local) as client:
        for row in on_cluster(client, arguments.directory).to_pylist():
            print(*row.values(), sep="\t")
