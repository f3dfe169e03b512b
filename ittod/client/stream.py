"""One request to one daemon, for some of its channels."""

import json
import re
from dataclasses import dataclass, field

from ittod.client.daemon import KnownDaemon
from ittod.client.link import DaemonLink, read_record
from ittod.records.binary import MAGIC, last_seq, last_trade
from ittod.records.typed import KnownTrade, Trade

_TRADE = b'{"type":"trade"'
_SEQ = re.compile(rb'"seq":(\d+)')


def _channel_key(name: str) -> bytes:
    """The key and its value as the daemon writes them. A replay's channel is named after its file."""
    return f'"channel":{json.dumps(name)}'.encode()


@dataclass(eq=False)
class DaemonStream:
    daemon: KnownDaemon
    link: DaemonLink
    channels: list[str]  # as this daemon spells them
    opening: bool = True  # until its snapshot ends
    resetting: list[str] = field(default_factory=list)  # the channels whose earlier state the caller was told to forget
    updates: int = 0  # changes of filter that have been sent
    updates_done: int = 0

    def drop(self, name: str) -> None:
        self.channels.remove(name)
        self.resetting = [each for each in self.resetting if each != name]

    def newest_seqs(self, lines: list[bytes]) -> dict[str, int]:
        """The `seq` of each channel's last record among these. They are searched, since decoding them all is slow."""
        if lines[0][0] == MAGIC:
            return dict(map(last_seq, lines))
        text = lines[-1] if len(self.channels) == 1 else b"".join(lines)
        seqs = {}
        for name in self.channels:
            at = text.rfind(_channel_key(name))
            if at >= 0 and (found := _SEQ.search(text, at)):
                seqs[name] = int(found[1])
        return seqs

    def newest_trades(self, lines: list[bytes]) -> dict[str, KnownTrade]:
        """Each channel's last trade among these."""
        if lines[0][0] == MAGIC:
            return dict(filter(None, map(last_trade, lines)))
        trade_lines = [line for line in lines if line.startswith(_TRADE)]
        trades = {}
        for name in self.channels:
            mark = _channel_key(name)
            last = next((line for line in reversed(trade_lines) if mark in line), None)
            if last and isinstance(trade := read_record(last), Trade):
                trades[name] = KnownTrade(trade.seq, trade.ts, trade.match)
        return trades
