"""Compares the messages that the books have on one source's word, once the lines have brought some to compare by."""

from collections.abc import Sequence

from ittod.channel.day.day import Day
from ittod.channel.limits import Limits
from ittod.channel.proof.checks import DIFFERENT_MESSAGES, Check, Checker
from ittod.channel.proof.evidence import SAMPLE_MESSAGES, Finding, Sample
from ittod.channel.proof.probation import Probation
from ittod.channel.sources.servers import Server
from ittod.channel.sources.source import Pace


class Rechecks:
    """Every server is asked for those messages and for the lines' newest, at the rebuild pace, until one can tell."""

    def __init__(self, checker: Checker, soup: Sequence[Server], limits: Limits) -> None:
        self._checker = checker
        self._soup = soup
        self._pace = Pace(limits.rebuild_min, limits.rebuild_max)
        self.cancel()

    def cancel(self) -> None:
        self._waiting: list[Probation] = []
        self._asked: Probation | None = None
        self._checks: list[Check] = []

    def add(self, probation: Probation) -> None:
        if probation.source.kind != "glimpse":
            self._waiting = [each for each in self._waiting if each.source is not probation.source or each.supplied]
            self._waiting.append(probation)

    def poll(self, day: Day, now: float) -> str | None:
        if self._asked:
            return self._weigh(self._asked, now)
        if self._waiting and self._pace.ready(now):
            self._ask(day, now)
        return None

    def _ask(self, day: Day, now: float) -> None:
        of_lines = day.sample()
        for probation in self._waiting:
            if probation.supplied and probation.messages >= SAMPLE_MESSAGES and of_lines.run.count:
                samples = Sample(day.session, probation.supplied), of_lines
                self._checks = self._checker.ask_all(self._soup, samples, now)
                if self._checks:
                    self._asked = probation
                    self._pace.use(now)
                return

    def _weigh(self, probation: Probation, now: float) -> str | None:
        source = probation.source
        for check in self._checks:
            of_source, of_lines = check.findings
            is_refuted = of_source is Finding.DIFFERENT and of_lines is Finding.SAME
            is_exposed = check.source is source and of_lines is Finding.DIFFERENT
            if is_refuted or is_exposed:
                if is_exposed or source.kind == "journal":  # Otherwise the server may have been mended since.
                    source.contradict(DIFFERENT_MESSAGES, now)
                self.cancel()
                return f"the books came from {source}, and {DIFFERENT_MESSAGES}"
        if any(check.findings == [Finding.SAME, Finding.SAME] for check in self._checks):
            self._waiting.remove(probation)
            self._asked = None
            self._pace.reset()
        elif all(check.done for check in self._checks):
            self._asked = None
        return None
