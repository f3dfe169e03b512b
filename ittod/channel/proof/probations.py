"""Everything that the present books have on one source's word, until it has been shown to fit the live stream."""

from ittod.channel.day.day import Day
from ittod.channel.proof.probation import FEW_MESSAGES, Probation
from ittod.channel.proof.rechecks import Rechecks
from ittod.channel.sources.source import Source, Verdict

_ENOUGH_TO_REDEEM = 3  # messages that a source which has failed before must pass before its books are fresh


class Probations:
    """One for each source that the present books came from, and the sources that have failed one today."""

    def __init__(self, rechecks: Rechecks) -> None:
        self.running: dict[Source, Probation] = {}
        self._failed: set[Source] = set()
        self._rechecks = rechecks

    def begin(self, probation: Probation) -> None:
        self.running[probation.source] = probation
        probation.failure(is_fresh=False)
        self._rechecks.add(probation)

    def cancel(self) -> None:
        """Call it when the books are replaced."""
        self.running = {}
        self._rechecks.cancel()

    def begin_day(self) -> None:
        self.cancel()
        self._failed.clear()

    def pending(self) -> str | None:
        """Why the books may not be fresh yet. A source that has failed before is not believed on position again."""
        for source, probation in self.running.items():
            if source in self._failed and probation.messages < _ENOUGH_TO_REDEEM:
                return f"{source} was wrong before, so live messages must confirm its books"
        return None

    def ask_servers(self, day: Day, now: float) -> str | None:
        """Returns why the books must not be trusted, if a server has shown that."""
        return self._rechecks.poll(day, now)

    def review(self, is_fresh: bool, now: float) -> str | None:
        """Call it before anything is published. Returns why the books must not be trusted, if they have failed."""
        for source, probation in list(self.running.items()):
            if failure := probation.failure(is_fresh):
                self._failed.add(source)
                if source.verdict is not Verdict.CONTRADICTED:
                    source.contradict(failure, now)
                self.cancel()
                return f"the books came from {source}, and {failure}"
            if probation.messages >= FEW_MESSAGES:
                self._failed.discard(source)
            if probation.is_over:
                del self.running[source]
        return None
