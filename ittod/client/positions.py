"""How far each channel's trades have been read, so that a new connection can go on from there."""

from collections.abc import Mapping

from ittod.records.typed import Channel, Missed, Record, Reset

Since = Mapping[str, tuple[str, int]]  # by channel: a session, and the last message read in it
UNNAMED = ""  # stands for a session whose name the daemon had yet to learn


class Positions:
    def __init__(self, since: Since | None = None) -> None:
        self._seqs = {name: seq for name, (_, seq) in (since or {}).items()}
        self.sessions = {name: session or None for name, (session, _) in (since or {}).items()}
        self._announced: dict[str, str | None] = {}

    def since(self) -> dict[str, tuple[str, int]]:
        return {name: (session or UNNAMED, self._seqs[name]) for name, session in self.sessions.items()}

    def advance(self, channel: str, seq: int) -> None:
        if seq > self._seqs.get(channel, 0):
            self._seqs[channel] = seq

    def note(self, record: Record | None) -> None:
        """Numbers begin again at a `reset`, and not at the `channel` record that names the new session."""
        match record:
            case Channel(channel=name, session=session, feed=str()):  # Without a feed, it is from no daemon.
                self._announced[name] = session
                self._seqs.setdefault(name, record.seq)
                if self.sessions.get(name) is None:
                    self.sessions[name] = session
            case Reset(channel=name, reason="session") | Missed(channel=name, last=None):
                self.sessions[name], self._seqs[name] = self._announced.get(name), 0
            case Missed(channel=name, last=int(last)) if record.first <= self._seqs.get(name, 0) + 1:
                self.advance(name, last)  # A later range is announced ahead of the trades that precede it.
