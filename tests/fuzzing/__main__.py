"""Fuzzes with libFuzzer, guided by the coverage of both compiled and Python code. `make fuzz` builds what it needs.

Each target runs in a process of its own, and adds to its corpus under build/fuzz/, so a later run goes on from there.
"""

import argparse
import os
import re
import subprocess
import sys
from pathlib import Path

import atheris

WORK = Path("build/fuzz")
LONGEST_INPUT = 16384
# Only these layers parse in Python. Tracing the others would slow every input for nothing.
TRACED = ["ittod.transport", "ittod.disk", "ittod.journal", "ittod.files", "ittod.ledger", "ittod.channel"]


def be_the_fuzzer(name, options):
    with atheris.instrument_imports(include=TRACED):
        from tests.fuzzing.targets import TARGETS
    atheris.Setup([sys.argv[0], *options], TARGETS[name].run)
    atheris.Fuzz()


def sanitized_environment():
    return os.environ | {
        "FUZZ_WORKER": "1",
        "LD_PRELOAD": os.path.join(atheris.path(), "asan_with_fuzzer.so"),
        "ASAN_OPTIONS": "detect_leaks=0",  # Python never frees some of its memory.
        "UBSAN_OPTIONS": "print_stacktrace=1",
        "PYTHONMALLOC": "malloc",  # so that the sanitizer guards each bytes object
        "PYTHONPATH": os.pathsep.join([str(WORK.absolute() / "lib"), os.getcwd()]),
    }


def run_worker(name, *options):
    command = [sys.executable, "-P", "-m", "tests.fuzzing", name, *map(str, options)]
    return subprocess.run(command, env=sanitized_environment(), stderr=subprocess.PIPE, text=True, errors="replace")


def fuzz(name, inputs, seconds):
    """Says whether the target passed."""
    corpus = WORK / "corpus" / name
    corpus.mkdir(parents=True, exist_ok=True)
    for number, data in enumerate(inputs):
        (corpus / f"sample-{number}").write_bytes(data)
    limits = f"-max_total_time={seconds}", f"-max_len={LONGEST_INPUT}", "-timeout=60"
    result = run_worker(name, corpus, *limits, f"-artifact_prefix={WORK}/{name}-")
    progress = re.findall(r"^#(\d+)\s+\w+\s+cov: (\d+)", result.stderr, re.MULTILINE)
    if result.returncode or not progress:
        print(re.sub(r"^#\d+\t.*\n", "", result.stderr, flags=re.MULTILINE), file=sys.stderr)
        print(f"{name}: FAILED; to repeat it, run `make fuzz ONLY={name} INPUT=` with the file named above")
        return False
    (_, at_first), (tried, at_last) = progress[0], progress[-1]
    print(f"{name}: no finding in {tried} inputs; edges covered went from {at_first} to {at_last}", flush=True)
    return True


def main():
    from tests.fuzzing.targets import TARGETS

    parser = argparse.ArgumentParser("python -m tests.fuzzing")
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(TARGETS)}; by default all")
    parser.add_argument("--seconds", type=int, default=60, help="shared among the targets")
    parser.add_argument("--input", help="run only this saved input, on the one target named")
    arguments = parser.parse_args()
    names = arguments.names or list(TARGETS)
    if not set(names) <= set(TARGETS):
        parser.error(f"the targets are {', '.join(TARGETS)}")
    if not list(WORK.glob("lib/ittod/book/books.*.so")):
        parser.error(f"there is no build for fuzzing in {WORK}; run `make fuzz`")
    if arguments.input:
        if len(names) > 1:
            parser.error("name the target that the input is for")
        result = run_worker(names[0], arguments.input)
        print(result.stderr, file=sys.stderr)
        return result.returncode
    seconds = max(1, arguments.seconds // len(names))
    passed = [fuzz(name, TARGETS[name].inputs(), seconds) for name in names]
    return 0 if all(passed) else 1


if os.environ.get("FUZZ_WORKER"):
    be_the_fuzzer(sys.argv[1], sys.argv[2:])
else:
    sys.exit(main())
