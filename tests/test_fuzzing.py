import pytest

from tests import fuzzing


@pytest.mark.parametrize("first", [0, 150])
def test_mangled_input_gives_whole_runs_and_valid_json(first):
    for seed in range(first, first + 150):
        fuzzing.run(seed)
