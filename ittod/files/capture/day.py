"""One session of a captured channel."""

from math import inf

from ittod.entries import Run
from ittod.files.capture.flows import key_of
from ittod.transport.fingerprints import Fingerprints
from ittod.transport.merger import Merger
from ittod.transport.sessions import session_name

HELD_BYTES = 256 << 20  # behind a gap; past this the gap is given up at once
GAP_TIMEOUT = 3.0  # seconds of the capture's time for another line, or a request server's answer, to fill a gap
FAR = 4096  # A packet that is more numbers than this from the rest may be a stray.


class CapturedDay:
    """Its messages wait in the merger until the reader takes them, and every later copy is compared with the first."""

    def __init__(self, session: bytes) -> None:
        self.session = session
        self.name = session_name(session)
        self.key = key_of(session)
        self.merger = Merger(4 * HELD_BYTES)
        self.merger.holding = True
        self.fingerprints = Fingerprints()
        self.heard_at = -inf
        self.disagreement = 0  # the number of a message that two lines have told differently

    def is_named(self, session: bytes) -> bool:
        return session == self.session or key_of(session) == self.key

    def add(self, run: Run, next_seq: int) -> None:
        known = self.merger.new_messages
        self.merger.add(run, next_seq)
        if self.merger.new_messages > known:
            self.fingerprints.record(run.seq, run.body)
