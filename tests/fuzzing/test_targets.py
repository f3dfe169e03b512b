"""Each target passes on its samples and on seeded damage to them, with no need of a fuzzer or a sanitizer."""

from random import Random

import pytest

from tests.fuzzing.targets import TARGETS


def mangled(rng, data):
    data = bytearray(data)
    for _ in range(rng.choice([1, 3, 30])):
        at, span = rng.randrange(len(data) + 1), rng.choice([1, 1, 2, 4, 8, 40])
        filler = rng.choice([b"\0", b"\xff", b"9", b" ", b"\x80", None])
        replaced = rng.choice([0, span, span, span])
        data[at : at + replaced] = filler * span if filler else rng.randbytes(rng.choice([0, span, span]))
    return bytes(data)


@pytest.mark.parametrize("name", TARGETS)
def test_samples_and_damaged_samples(name):
    target = TARGETS[name]
    inputs = target.inputs()
    for data in [b"", *inputs]:
        target.run(data)
    for seed in range(150):
        print("seed", seed)
        rng = Random(seed)
        target.run(rng.randbytes(1) + mangled(rng, rng.choice(inputs)[1:]))
