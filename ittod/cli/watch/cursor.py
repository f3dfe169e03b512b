"""Where the user is: an underlying or the list of stocks, a page, a row and a side."""

from ittod.cli.watch.listing import Row, chain, option_of, plain_list
from ittod.cli.watch.market import Market
from ittod.records.nearest import unmatched
from ittod.records.typed import plain_symbol

STOCKS = ""  # the place that is no underlying
_MARGIN = 30  # rows quoted beyond the screen, so that most moves need no new subscription


class Cursor:
    def __init__(self, market: Market) -> None:
        self.place: str | None = None
        self.pages: dict[str, list[Row]] = {}
        self.page = ""
        self.index = 0
        self.put = False
        self.top = 0  # the first row on the screen
        self.sought = market.names[0] if market.names else None
        self.notice = ""
        self._searched = market.listed  # the directory in which `sought` is looked for
        self._market = market
        self._laid_out: set[str] = set()

    @property
    def rows(self) -> list[Row]:
        return self.pages.get(self.page, [])

    @property
    def symbol(self) -> str | None:
        return self.rows[self.index].symbols[-self.put] if self.rows else None

    def places(self) -> list[str]:
        return [STOCKS] * bool(self._market.listed.stocks) + sorted(self._market.listed.underlyings)

    def move(self, rows: int) -> None:
        self.index = max(0, min(self.index + rows, len(self.rows) - 1))

    def turn_page(self, step: int) -> None:
        if titles := list(self.pages):
            label = self.rows[self.index].label if self.rows else None
            self._show(titles[(titles.index(self.page) + step) % len(titles)], label)

    def turn_place(self, step: int) -> None:
        if self.place in (places := self.places()):
            self._go(places[(places.index(self.place) + step) % len(places)])

    def seek(self, text: str) -> None:
        self.sought, self._searched = text, self._market.whole_directory()

    def update(self, height: int) -> None:
        """Follows the listing as it grows, and asks the market for what is on the screen."""
        market = self._market
        self._lay_out()
        if self.sought:
            self._find(self.sought)
        if self.place is None and not self.sought and (places := self.places()):
            self._go(places[0])
        self._lay_out()
        if not self.top <= self.index < self.top + height:
            near = self.top - 1 <= self.index <= self.top + height
            self.top = self.index - ((height - 1) * (self.index > self.top) if near else height // 2)
        self.top = max(0, min(self.top, len(self.rows) - height))
        if not self._symbols(self.top, self.top + height) <= market.quoted:
            market.quote(self._symbols(max(0, self.top - _MARGIN), self.top + height + _MARGIN))
        market.select(self.symbol)

    def _symbols(self, first: int, end: int) -> set[str]:
        return {symbol for row in self.rows[first:end] for symbol in row.symbols if symbol}

    def _go(self, place: str) -> None:
        if place != self.place:
            self.place, self.pages, self.page, self.index, self._laid_out = place, {}, "", 0, set()
            if place != STOCKS:
                self._market.open_chain(place)

    def _show(self, page: str, label: str | None) -> None:
        """Keeps to the same strike or stock. Failing that, the middle strike is likeliest to be at the money."""
        self.page = page
        fallback = 0 if self.place == STOCKS else len(self.rows) // 2
        self.index = next((index for index, row in enumerate(self.rows) if row.label == label), fallback)

    def _lay_out(self) -> None:
        market = self._market
        if self.place is None or not (self.place == STOCKS or market.series_loaded):
            return
        symbols = market.listed.stocks if self.place == STOCKS else market.series
        if symbols != self._laid_out:
            self._laid_out = set(symbols)
            label = self.rows[self.index].label if self.rows else None
            self.pages = plain_list(symbols) if self.place == STOCKS else chain(self.place, symbols)
            self._show(self.page if self.page in self.pages else next(iter(self.pages), ""), label)

    def _find(self, text: str) -> None:
        market, directory = self._market, self._searched
        name, option = plain_symbol(text), option_of(text)
        root = option.root if option else name
        underlyings = {plain_symbol(each): each for each in sorted(directory.underlyings)}
        stocks = {plain_symbol(each): each for each in sorted(directory.stocks)}
        exact = root in underlyings or name in stocks
        if not exact and not directory.scanned:
            return
        if option and name not in stocks:  # A root such as SPXW begins with its underlying.
            place = next((underlyings[root[:end]] for end in range(6, 0, -1) if root[:end] in underlyings), None)
        elif exact:
            place = underlyings.get(root)
        else:
            place = next((each for key, each in underlyings.items() if key.startswith(name)), None)
        stock = stocks.get(name) or next((each for key, each in stocks.items() if key.startswith(name)), None)
        if place is None and stock is None:
            # Before the open nothing is listed, so a symbol from the command line is still awaited.
            if underlyings or stocks:
                advice = "".join(unmatched([text], directory.known)).removeprefix(f"no instrument matches {text}")
                self.sought, self.notice = None, f"nothing is listed as {text}{advice}"
            return
        if place is not None:
            market.listed.underlyings.add(place)
        elif stock is not None:
            market.listed.stocks.add(stock)
        self._go(STOCKS if place is None else place)
        self._lay_out()
        if place is None:
            self._show("", stock)
        elif option and not market.series_loaded:
            return
        elif option:
            self._point_at(name)
        self.sought = None

    def _point_at(self, name: str) -> None:
        for title, rows in self.pages.items():
            for index, row in enumerate(rows):
                for side, symbol in enumerate(row.symbols):
                    if symbol and plain_symbol(symbol) == name:
                        self.page, self.index, self.put = title, index, bool(side)
                        return
        self.notice = f"nothing is listed as {name}"
