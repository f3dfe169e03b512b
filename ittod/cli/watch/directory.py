"""The names that the daemons list: one for each underlying and each stock."""

from collections.abc import Callable

import msgspec

from ittod import client
from ittod.client import Channel, Removed, SnapshotEnd, Subscription

_INSTRUMENT = b'{"type":"instrument"'


class _Entry(msgspec.Struct, gc=False):
    symbol: str
    underlying: str
    strike: msgspec.Raw = msgspec.Raw()


_entry = msgspec.json.Decoder(_Entry).decode


class Directory:
    def __init__(self, names: list[str]) -> None:
        """It covers only those `names`; or, with none, everything."""
        self.names = names
        self.underlyings: set[str] = set()  # those with options
        self.stocks: set[str] = set()
        self.options: set[str] = set()  # kept only with `names`, since a whole feed has a million
        self.roots: dict[str, _Entry] = {}  # an option of each root that is not its underlying's name
        self.scanned = False
        self.has_entries = False

    @property
    def known(self) -> dict[str, str]:
        """Each name, with its underlying as far as that is kept."""
        names = {name: name for name in self.underlyings | self.stocks | self.options}
        return names | {entry.symbol: entry.underlying for entry in self.roots.values()}

    async def follow(
        self, feed: Subscription, on_channel: Callable[[Channel | Removed], None] = lambda _: None
    ) -> None:
        with feed:
            while True:
                for line in await feed.lines_async():
                    if line.startswith(_INSTRUMENT):
                        self._add(_entry(line))
                    elif isinstance(record := client.decode(line), Channel | Removed):
                        on_channel(record)
                    elif isinstance(record, SnapshotEnd):
                        self.scanned = True

    def _add(self, entry: _Entry) -> None:
        if not self.has_entries:  # Until now the stocks were a guess from the books.
            self.has_entries = True
            self.stocks = set()
        if not entry.strike:
            self.stocks.add(entry.underlying)
            return
        self.underlyings.add(entry.underlying)
        if (root := entry.symbol[:6].rstrip()) != entry.underlying and root not in self.roots:
            self.roots[root] = _Entry(entry.symbol, entry.underlying)
        if self.names:
            self.options.add(entry.symbol)
