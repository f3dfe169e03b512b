"""Whatever entries a journal has no room for, it still opens, and its books are exact or stale."""

from random import Random

from ittod.disk.stream import ByteStream
from ittod.entries import Gap, Rewind, Run, Session, SpinData, SpinDrop, SpinEnd, SpinStart, Tainted
from ittod.feeds import channel_feed
from ittod.journal import codec as journal
from ittod.journal.queue import JournalPosition, JournalQueue
from ittod.ledger.ledger import Ledger
from tests.harness import body

FEED = channel_feed("itch-5.0")
SYSTEM_EVENT = body(b"S" + bytes(10) + b"O")  # It changes no book, so only a missing entry can make the books stale.


def any_entry(random, ledger):
    later = ledger.next_seq + random.randint(1, 5)
    if random.random() < 0.6:
        return Run(ledger.next_seq, 1, SYSTEM_EVENT)
    if ledger.loading:
        return random.choice([SpinData(SYSTEM_EVENT), SpinEnd(random.randint(1, later)), SpinDrop()])
    if ledger.session is None:
        return random.choice([Session("A"), SpinStart(FEED.name)])
    return random.choice([SpinStart(FEED.name), Rewind(), Gap(later), Tainted("the lines differ")])


def write_out(queue, data):
    while entry := queue.first():
        data += journal.encode(entry)
        queue.done()


def test_any_stretch_can_be_dropped():
    outcomes = set()
    for seed in range(500):
        random = Random(seed)
        queue = JournalQueue(700, JournalPosition())
        live = Ledger(FEED)
        data = bytearray()
        lacking = False  # whether the present books depend on an entry that was dropped
        for step in range(40):
            entry = any_entry(random, live) if step < 39 else SpinDrop()
            live.apply(entry)
            if not queue.offer(entry):
                lacking |= not (isinstance(entry, Session) or live.blank)
            elif isinstance(entry, Rewind | SpinEnd):
                lacking = False
            if random.random() < 0.3:
                write_out(queue, data)
                queue.catch_up()
        write_out(queue, data)
        queue.catch_up()
        write_out(queue, data)

        read = Ledger(FEED)
        for entry in journal.entries(ByteStream(iter([bytes(data)]))):
            read.apply(entry)
        assert (read.session, read.next_seq, read.loading) == (live.session, live.next_seq, None), seed
        stale = read.doubt is not None
        assert stale or not lacking, seed
        outcomes.add((lacking, stale))
    assert {(True, True), (False, False)} <= outcomes


def test_runs_are_joined_only_if_all_or_none_have_times():
    queue = JournalQueue(10_000, JournalPosition())
    for seq, times in enumerate([b"a" * 16, b"b" * 16, b"", b"", b"c" * 16], 1):
        queue.offer(Run(seq, 1, SYSTEM_EVENT, times))
    joined = []
    while run := queue.first():
        joined.append((run.seq, run.count, run.times))
        queue.done()
    assert joined == [(1, 2, b"a" * 16 + b"b" * 16), (3, 2, b""), (5, 1, b"c" * 16)]
    assert queue.waiting_bytes == 0
