"""Where the user is: an underlying or the list of stocks, a page, a row and a side."""

from ittod.cli.watch.listing import Row, chain, option_of, plain_list
from ittod.cli.watch.market import WatchedMarket
from ittod.records.nearest import unmatched
from ittod.records.typed import plain_symbol

STOCKS = ""  # The list of stocks takes its turn among the underlyings, under this name.
_EXTRA_ROWS = 30  # rows quoted beyond the screen, so that most moves need no new subscription


class Selection:
    def __init__(self, market: WatchedMarket) -> None:
        self.underlying: str | None = None
        self.pages: dict[str, list[Row]] = {}  # by expiry
        self.page = ""
        self.index = 0
        self.put = False  # whether the put is chosen, and not the call
        self.top = 0  # the first row on the screen
        self.search_text = market.names[0] if market.names else None
        self.notice = ""
        self._searched = market.listed  # the directory in which `search_text` is looked for
        self._venue: str | None = None
        self._market = market
        self._laid_out: set[str] = set()

    @property
    def rows(self) -> list[Row]:
        return self.pages.get(self.page, [])

    @property
    def symbol(self) -> str | None:
        if not self.rows:
            return None
        symbols = self.rows[self.index].symbols
        return symbols[-1] if self.put else symbols[0]  # A stock's row has only one.

    def underlyings(self) -> list[str]:
        listed = self._market.listed
        return ([STOCKS] if listed.stocks else []) + sorted(listed.underlyings)

    def move(self, rows: int) -> None:
        self.index = max(0, min(self.index + rows, len(self.rows) - 1))

    def turn_page(self, step: int) -> None:
        if titles := list(self.pages):
            label = self.rows[self.index].label if self.rows else None
            self._show(titles[(titles.index(self.page) + step) % len(titles)], label)

    def turn_underlying(self, step: int) -> None:
        if self.underlying in (underlyings := self.underlyings()):
            self._open(underlyings[(underlyings.index(self.underlying) + step) % len(underlyings)])

    @property
    def venues(self) -> list[str]:
        """Those that can have what is on the screen."""
        return self._market.venues(of_stocks=self.underlying == STOCKS)

    @property
    def venue(self) -> str | None:
        """The one whose data is shown, or None for the best of several."""
        if len(self.venues) == 1:
            return self.venues[0]
        return self._venue if self._venue in self.venues else None

    def turn_venue(self) -> None:
        choices = [None, *self.venues]
        self._venue = choices[(choices.index(self.venue) + 1) % len(choices)]

    def seek(self, text: str) -> None:
        self.search_text = text
        self._searched = self._market.whole_directory()

    def update(self, height: int) -> None:
        """Follows the listing as it grows, and asks the market for what is on the screen."""
        market = self._market
        self._lay_out()
        if self.search_text:
            self._find(self.search_text)
        listed = market.listed
        can_choose = listed.underlyings or (listed.stocks and listed.scanned)  # A chain comes first, if there is one.
        if self.underlying is None and not self.search_text and can_choose:
            self._open(min(listed.underlyings, default=STOCKS))
        self._lay_out()
        self._scroll(height)
        if not self._symbols(self.top, self.top + height) <= market.quoted:
            near = self._symbols(max(0, self.top - _EXTRA_ROWS), self.top + height + _EXTRA_ROWS)
            market.quote(near | {self.underlying} if self.underlying else near)
        market.select(self.symbol)

    def _scroll(self, height: int) -> None:
        """A step off the screen scrolls by one row. A jump puts the cursor in the middle."""
        if self.index == self.top - 1:
            self.top -= 1
        elif self.index == self.top + height:
            self.top += 1
        elif not self.top <= self.index < self.top + height:
            self.top = self.index - height // 2
        self.top = max(0, min(self.top, len(self.rows) - height))

    def _symbols(self, first: int, end: int) -> set[str]:
        return {symbol for row in self.rows[first:end] for symbol in row.symbols if symbol}

    def _open(self, underlying: str) -> None:
        if underlying != self.underlying:
            self.underlying = underlying
            self.pages = {}
            self.page = ""
            self.index = 0
            self._laid_out = set()
            if underlying != STOCKS:
                self._market.open_chain(underlying)

    def _show(self, page: str, label: str | None) -> None:
        """Keeps to the same strike or stock. Failing that, the middle strike is likeliest to be at the money."""
        self.page = page
        fallback = 0 if self.underlying == STOCKS else len(self.rows) // 2
        self.index = next((index for index, row in enumerate(self.rows) if row.label == label), fallback)

    def _lay_out(self) -> None:
        market = self._market
        if self.underlying is None or not (self.underlying == STOCKS or market.series_loaded):
            return
        symbols = market.listed.stocks if self.underlying == STOCKS else market.series
        if symbols != self._laid_out:
            self._laid_out = set(symbols)
            label = self.rows[self.index].label if self.rows else None
            self.pages = plain_list(symbols) if self.underlying == STOCKS else chain(self.underlying, symbols)
            self._show(self.page if self.page in self.pages else next(iter(self.pages), ""), label)

    def _find(self, text: str) -> None:
        """Moves to that name. If more of the directory must come first, the search stays for the next update."""
        market = self._market
        directory = self._searched
        name = plain_symbol(text)
        option = option_of(text)
        root = option.root if option else name
        underlyings = {plain_symbol(each): each for each in sorted(directory.underlyings)}
        underlyings = {root: entry.underlying for root, entry in directory.roots.items()} | underlyings
        stocks = {plain_symbol(each): each for each in sorted(directory.stocks)}
        exact = root in underlyings or name in stocks
        if not exact and not directory.scanned:
            return
        if exact or option:
            underlying = underlyings.get(root)
        else:
            underlying = next((each for key, each in underlyings.items() if key.startswith(name)), None)
        stock = stocks.get(name) or next((each for key, each in stocks.items() if key.startswith(name)), None)
        if underlying is None and stock is None:
            # Before the open nothing is listed, so a symbol from the command line is still awaited.
            if underlyings or stocks:
                advice = "".join(unmatched([text], directory.known)).removeprefix(f"no instrument matches {text}")
                self.search_text = None
                self.notice = f"nothing is listed as {text}{advice}"
            return
        if underlying is not None:
            market.listed.underlyings.add(underlying)
        elif stock is not None:
            market.listed.stocks.add(stock)
        self._open(STOCKS if underlying is None else underlying)
        self._lay_out()
        if underlying is None:
            self._show("", stock)
        elif option and not market.series_loaded:
            return
        elif option:
            self._point_at(name)
        self.search_text = None

    def _point_at(self, name: str) -> None:
        for title, rows in self.pages.items():
            for index, row in enumerate(rows):
                for side, symbol in enumerate(row.symbols):
                    if symbol and plain_symbol(symbol) == name:
                        self.page = title
                        self.index = index
                        self.put = bool(side)
                        return
        self.notice = f"nothing is listed as {name}"
