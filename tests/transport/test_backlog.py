from hypothesis import given, settings
from hypothesis import strategies as st

from ittod.entries import Run
from ittod.transport.backlog import Backlog
from ittod.transport.runs import messages
from tests.harness import body

steps = st.lists(st.tuples(st.sampled_from(["add", "add", "add", "truncate"]), st.integers(1, 60), st.integers(1, 12)))


@settings(derandomize=True, deadline=None, database=None)
@given(steps)
def test_it_holds_what_a_set_of_numbers_would(steps):
    backlog = Backlog(1 << 20)
    held = set()
    for action, seq, count in steps:
        numbers = set(range(seq, seq + count))
        if action == "add":
            run = Run(seq, count, body(*(b"%d" % number for number in sorted(numbers))))
            assert backlog.add(run) == len(numbers - held)
            held |= numbers
        else:
            backlog.truncate(seq)
            held = {number for number in held if number < seq}
    assert {number for first, end in backlog.holes(1, 80) for number in range(first, end)} == set(range(1, 80)) - held
    for seq in range(1, 80):
        run = backlog.run_from(seq)
        assert (next(messages(run.body)) if run else None) == (b"%d" % seq if seq in held else None)
        assert backlog.first_from(seq) == min((number for number in held if number >= seq), default=None)
    backlog.trim(80)
    assert (backlog.runs, backlog.size) == ([], 0)
