"""Seeded misbehaviour of the network."""

from dataclasses import dataclass
from random import Random


@dataclass(frozen=True)
class Faults:
    """Chances from 0 to 1. The first three apply to each packet on each line."""

    loss: float = 0.0
    duplication: float = 0.0
    reordering: float = 0.0
    shared_loss: float = 0.0  # of a run of messages, on every line at once
    answer_loss: float = 0.0  # of a request server's answer
    disconnect_every: float | None = None  # seconds between cuts of the Soup service's connections


class Impairment:
    """One line's loss, duplication and reordering. It holds back at most one packet."""

    def __init__(self, faults: Faults, seed: int | str) -> None:
        self.faults = faults
        self._random = Random(seed).random
        self._held: list[bytes] = []

    def apply(self, packets: list[bytes]) -> list[bytes]:
        passed = []
        for packet in packets:
            if self._random() < self.faults.loss:
                continue
            if not self._held and self._random() < self.faults.reordering:
                self._held = [packet]
                continue
            passed.append(packet)
            if self._held and self._random() < 0.5:
                passed += self.release()
            if self._random() < self.faults.duplication:
                passed.append(packet)
        return passed

    def release(self) -> list[bytes]:
        held, self._held = self._held, []
        return held
