"""TotalView-ITCH messages, packed from the specifications' offsets. It shares nothing with ittod."""

from struct import pack


class Itch:
    """Stocks are given by ticker. Version 5.0 finds each one's locate in `locates`."""

    def __init__(self, version, locates=None):
        self.feed = f"itch-{version}"
        self._version = version
        self._locates = {"AAPL": 1, "MSFT": 2, "NVDA": 3} | (locates or {})

    def _head(self, letter, ticker=None):
        if self._version == "5.0":
            return letter + pack(">HH", self._locates.get(ticker, 0), 0) + bytes(6)
        return letter + bytes(4)

    def _stock(self, ticker):
        return ticker.ljust(6 if self._version == "4.0" else 8).encode()

    def event(self, code):
        return self._head(b"S") + code

    def directory(self, ticker):
        more = b"CZ PNN1N\0\0\0\0N" if self._version == "5.0" else b""
        return self._head(b"R", ticker) + self._stock(ticker) + b"QN\0\0\0\x64N" + more

    def action(self, ticker, state, reason=b""):
        return self._head(b"H", ticker) + self._stock(ticker) + state + b" " + reason.ljust(4)

    def listed(self, ticker, state=b"T"):
        return self.directory(ticker), self.action(ticker, state)

    def operational_halt(self, ticker, market, action):
        return self._head(b"h", ticker) + self._stock(ticker) + market + action

    def reg_sho(self, ticker, action):
        return self._head(b"Y", ticker) + self._stock(ticker) + action

    def add(self, ticker, ref, price=1_500_000):
        return self._head(b"A", ticker) + pack(">QcI", ref, b"B", 100) + self._stock(ticker) + pack(">I", price)

    def hidden_trade(self, ticker, side):
        return self._head(b"P", ticker) + pack(">QcI", 0, side, 100) + self._stock(ticker) + pack(">IQ", 1_500_000, 7)

    def cross(self, ticker, shares, kind):
        return self._head(b"Q", ticker) + pack(">Q", shares) + self._stock(ticker) + pack(">IQc", 1_500_000, 8, kind)
