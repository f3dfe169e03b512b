"""Where each record goes."""

import re
from urllib.parse import quote

_OSI_LENGTH = 21
_UNSAFE = re.compile(r"[^A-Za-z0-9_ -]")


def token(name: str | None) -> str:
    """Percent-encodes a name into one token, which `urllib.parse.unquote` reverses. A lone % is no name."""
    if not name:
        return "%"
    if _UNSAFE.search(name):
        return quote(name, safe="").replace(".", "%2E").replace("~", "%7E")
    return name.replace(" ", "%20")


def _root(symbol: str) -> str:
    return symbol[:6].rstrip() if len(symbol) == _OSI_LENGTH else symbol


class Subjects:
    def __init__(self, prefix: str) -> None:
        self.prefix = prefix
        self.bridge = f"{prefix}.bridge"
        self.books = f"{prefix}.books"
        self.stored = [f"{prefix}.*.trades.>", f"{prefix}.*.missed"]
        self.all_late = f"{prefix}-late.>"
        # By option root, so that it stays small, and covers a new series before that is listed.
        self._underlyings: dict[str, str] = {}

    def learn(self, symbol: str, underlying: str) -> bool:
        """Says whether that changes any subject."""
        root = _root(symbol)
        if self._underlyings.get(root, root) == underlying:
            return False
        self._underlyings[root] = underlying
        return True

    def late(self, subject: str) -> str:
        """Where a record goes that is meant for the stream alone. It lies outside the prefix that consumers hear."""
        return f"{self.prefix}-late{subject.removeprefix(self.prefix)}"

    def of_channel(self, channel: str, topic: str) -> str:
        return f"{self.prefix}.{token(channel)}.{topic}"

    def of_data(self, channel: str, stream: str, symbol: str | None) -> str:
        return self.stem(channel, stream, symbol) + token(symbol)

    def stem(self, channel: str, stream: str, symbol: str | None) -> str:
        """All of a record's subject but its last token."""
        root = _root(symbol or "")
        return f"{self.prefix}.{token(channel)}.{stream}.{token(self._underlyings.get(root, root))}."
