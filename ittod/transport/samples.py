"""Notices other messages under numbers already seen. A session's name cannot, since channels and days may share it."""

from ittod.transport.framing import Packet, walk
from ittod.transport.lines import Line

DISAGREEMENT = "the lines carry different messages under the same numbers"
STRIDE = 16  # Only numbers that this divides are looked at.
_SLOTS = 8192  # A newer sample takes an older one's place.
_PROOF = 3  # differing messages, in as many datagrams, so that a lone stray is not enough


def _message(packet: Packet, seq: int) -> int:
    start = walk(packet.body, 0, seq - packet.seq)[1]
    return hash(packet.body[start : walk(packet.body, start, 1)[1]])


class Samples:
    """Some of one session's latest messages, as the first line to bring each had it."""

    def __init__(self, lines: int) -> None:
        self.restarted = False  # A line has gone back, and told the day differently.
        self.lines_disagree = False
        self._slots = [(0, 0, 0)] * _SLOTS  # number, line, message
        self._retold: list[set[int]] = [set() for _ in range(lines)]
        self._disputed: set[int] = set()

    def check(self, packet: Packet, index: int, line: Line, heard: bool, horizon: int) -> None:
        """Evidence lapses when a line catches up with itself, or has not been `heard`. Strays then never add up."""
        first, gone_back = packet.seq + -packet.seq % STRIDE, packet.seq < line.claim
        differing: list[int] = []
        if not line.behind_itself:
            self._retold[index].clear()
        evidence = self._retold[index] if gone_back else self._disputed
        if not heard:
            evidence.clear()
        for seq in range(first, min(packet.end, horizon), STRIDE):
            number, source, message = self._slots[seq // STRIDE % _SLOTS]
            if number == seq and (gone_back or source != index):
                if _message(packet, seq) == message:
                    evidence.clear()
                    differing.clear()
                else:
                    differing.append(seq)
        if differing and len(evidence) < _PROOF:
            evidence.update(differing[: packet.datagrams])
            self.restarted |= len(self._retold[index]) >= _PROOF
            self.lines_disagree |= len(self._disputed) >= _PROOF
        if (seq := max(first, horizon + -horizon % STRIDE)) < packet.end:  # One to a packet keeps a busy feed cheap.
            self._slots[seq // STRIDE % _SLOTS] = seq, index, _message(packet, seq)
