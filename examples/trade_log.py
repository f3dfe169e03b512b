"""Appends an underlying's trades to a file, each exactly once, across restarts of the daemon and of this program.

python examples/trade_log.py AAPL trades.jsonl
"""

import argparse
import contextlib
import json
from pathlib import Path

from ittod.client import Break, Channel, Missed, Trade, subscribe


def last_positions(log: Path) -> dict[str, tuple[str, int]]:
    """The session and sequence number of each channel's last trade in the log."""
    positions = {}
    with log.open("a+b") as file:
        file.seek(0)
        for line in file:
            if not line.endswith(b"\n"):  # A crash cut this line short, so its trade is fetched again.
                file.truncate(file.tell() - len(line))
                break
            row = json.loads(line)
            if row["type"] != "missed":
                positions[row["channel"]] = (row["session"], row["seq"])
    return positions


def main(underlying: str, log: Path) -> None:
    sessions = {}
    since = last_positions(log)
    with subscribe("trades", underlyings=underlying, since=since, wait=True) as subscription, log.open("a") as file:
        for record in subscription:
            if isinstance(record, Channel):
                sessions[record.channel] = record.session
                print(f"{record.channel} is {record.state}: {record.reason}", flush=True)
                continue
            if isinstance(record, Trade | Break):
                keys = ["channel", "venue", "seq", "symbol", "price", "size", "match", "stale"]
                session = sessions[record.channel]
            elif isinstance(record, Missed):
                keys = ["channel", "first", "last"]
                session = record.session
            else:
                continue
            row = {"type": type(record).__name__.lower(), "session": session}
            row |= {key: getattr(record, key) for key in keys}
            print(json.dumps(row, default=str), file=file, flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("underlying")
    parser.add_argument("log", type=Path)
    with contextlib.suppress(KeyboardInterrupt):
        main(**vars(parser.parse_args()))
