"""python -m tests.simulation COUNT [FIRST_SEED]"""

import sys
import time
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from tests.simulation.scenario import run


def attempt(seed):
    try:
        scenario = run(seed)
    except Exception:
        return seed, traceback.format_exc(-3), {}
    judge = scenario.judge
    trades = sum(len(seqs) - 1 for seqs in judge.traded.values())
    return seed, None, {"fresh books": judge.fresh_books, "trades": trades} | dict.fromkeys(judge.states, 1)


def main(count=1000, first=0):
    began, failed, totals = time.monotonic(), [], Counter()
    with ProcessPoolExecutor() as pool:
        for seed, failure, counts in pool.map(attempt, range(first, first + count), chunksize=20):
            totals.update(counts)
            if failure:
                print("" if failed else failure, end="", flush=True)
                failed.append(seed)
    print(f"{count - len(failed)} of {count} seeds passed in {time.monotonic() - began:.0f} s")
    print(f"checked {totals.pop('fresh books', 0)} fresh books and {totals.pop('trades', 0)} trades")
    print("seeds that went through each state:", dict(totals))
    return f"failed: {failed}" if failed else 0


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
