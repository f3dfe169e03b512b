"""Runs a range of seeds, and groups the failures by kind. With one seed, it prints that seed's story."""

import argparse
import os
import sys
import time
import traceback
from collections import Counter, defaultdict
from functools import partial
from multiprocessing import Pool

from tests.simulation.tiers import TIERS, run

PROGRESS_EVERY = 20  # seconds
SEEDS_SHOWN = 12  # of each kind of failure


def kind_of(error):
    if isinstance(error, AssertionError) and ":" in str(error):
        return str(error).partition(":")[0]
    place = traceback.extract_tb(error.__traceback__)[-1]
    return f"{type(error).__name__} at {os.path.basename(place.filename)}:{place.lineno}"


def attempt(seed, **options):
    """The seed, the kind of its failure if any, and what it checked."""
    began = time.process_time()
    try:
        scenario = run(seed, **options)
    except Exception as error:
        return seed, kind_of(error), {"seconds": time.process_time() - began}
    judge = scenario.judge
    counts = {"fresh books": judge.fresh_books, "trades": sum(len(seqs) - 1 for seqs in judge.traded.values())}
    counts |= {f"state {state}": 1 for state in judge.states}
    counts |= {f"ending {scenario.ending}": 1, "logins": len(scenario.exchange.accepted)}
    counts |= {f"audit {result}": count for result, count in scenario.audits.items()}
    return seed, None, counts | {"seconds": time.process_time() - began}


def run_all(results, count):
    failures, totals = defaultdict(list), Counter()
    reported_at = time.monotonic()
    for done, (seed, kind, counts) in enumerate(results, 1):
        totals.update(counts)
        if kind:
            failures[kind].append(seed)
            print(f"seed {seed}: {kind}", flush=True)
        if time.monotonic() - reported_at >= PROGRESS_EVERY:
            reported_at = time.monotonic()
            print(f"{done} of {count} run, {sum(map(len, failures.values()))} failed", flush=True)
    return failures, totals


def report(count, failures, totals):
    passed = count - sum(map(len, failures.values()))
    print(f"{passed} of {count} seeds passed, at {1000 * totals['seconds'] / count:.0f} ms of processor time each")
    print(f"they checked {totals['fresh books']} fresh books and {totals['trades']} trades")
    print(f"each made {totals['logins'] / max(passed, 1):.1f} logins on average")
    titles = {"state ": "seeds in each state", "ending ": "how they ended", "audit ": "audits"}
    for group, title in titles.items():
        counts = {key.removeprefix(group): seeds for key, seeds in sorted(totals.items()) if key.startswith(group)}
        print(f"{title}:", counts)
    for kind, seeds in sorted(failures.items(), key=lambda item: -len(item[1])):
        print(f"{len(seeds):6} {kind}:", *seeds[:SEEDS_SHOWN])


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.simulation", description=__doc__)
    parser.add_argument("tier", choices=TIERS)
    parser.add_argument("count", type=int, nargs="?", default=1000)
    parser.add_argument("first", type=int, nargs="?", default=0)
    parser.add_argument("-j", "--processes", type=int, default=os.cpu_count())
    arguments = parser.parse_args()
    options = {"tier": arguments.tier}
    if arguments.count == 1:
        run(arguments.first, **options, tells=True)
    seeds = range(arguments.first, arguments.first + arguments.count)
    one = partial(attempt, **options)
    if arguments.processes == 1 or arguments.count == 1:
        failures, totals = run_all(map(one, seeds), len(seeds))
    else:
        with Pool(arguments.processes) as pool:
            failures, totals = run_all(pool.imap(one, seeds, chunksize=20), len(seeds))
    report(len(seeds), failures, totals)
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
