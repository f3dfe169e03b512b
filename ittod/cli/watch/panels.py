"""Each part of the screen as lines of styled text. Nothing here is parsed as markup."""

from decimal import Decimal
from itertools import zip_longest
from string import digits
from typing import Any

from rich.text import Text

from ittod.cli.layout import clock
from ittod.cli.status.wording import venue_of
from ittod.cli.terminal import printable
from ittod.cli.watch.cursor import STOCKS, Selection
from ittod.cli.watch.health import Grade, Health
from ittod.cli.watch.listing import Row
from ittod.cli.watch.market import WatchedMarket
from ittod.cli.watch.quotes import Quote, Side
from ittod.client import Book, Break, Level

HEALTH_LINES = 5

_BID = "#7ee2a8"
_ASK = "#ffa198"
FAINT = "#8b949e"
ACCENT = "bold #79c0ff"
_STALE = "strike #8b949e"
_ALARM = "bold #ffffff on #c62828"
_GOOD = "bold #0d1117 on #56d364"
_UNWELL = "bold #0d1117 on #e3b341"
_ROW = "on #21262d"
_CHOSEN = "on #1f4e8c"
WARNING = "#e3b341"
_NOT_FIRM = f"italic {FAINT}"
_STRIKE_WIDTH = 9
_MOST_MARKS = 3  # More venues at one price are only counted.

Cells = dict[str, tuple[str, str]]  # by column: the words, and their style


def line(*parts: str | tuple[str, str]) -> Text:
    text = Text(no_wrap=True, overflow="crop")
    for part in parts:
        words, style = (part, "") if isinstance(part, str) else part
        text.append(printable(words.replace("\n", " ")), style)
    return text


def _price(price: Decimal) -> str:
    return f"{price:.2f}" if price == round(price, 2) else f"{price:f}".rstrip("0")


def short_number(value: int, width: int = 6) -> str:
    """Shortened if it would not fit."""
    forms = (f"{value:,}", f"{value // 10**3}k", f"{value // 10**6}M", f"{value // 10**9}G")
    return next((form for form in forms if len(form) <= width), forms[-1])


def health(channels: list[Health], width: int) -> list[Text]:
    shown = channels if len(channels) <= HEALTH_LINES else channels[: HEALTH_LINES - 1]
    name_width = max((len(channel_label(each.facts)) for each in shown), default=0)
    lines = [_channel(each, name_width, width >= 100) for each in shown]
    if rest := channels[len(shown) :]:
        unwell = sum(each.grade is not Grade.WELL for each in rest)
        lines.append(line((f"and {len(rest)} more channels, {unwell} of them unwell; press o for all", FAINT)))
    return lines or [line(("waiting for the daemon", FAINT))]


def impairment(channels: list[Health]) -> list[str]:
    """A sentence, if a channel is fresh but has lost a line, a server or its standby."""
    impaired = [each for each in channels if each.grade is Grade.IMPAIRED]
    return [f"{_first_of(impaired)}: {impaired[0].problems[0]}"] if impaired else []


def _first_of(channels: list[Health]) -> str:
    more = f" (and {len(channels) - 1} more)" if len(channels) > 1 else ""
    return f"{channels[0].facts['channel']}{more}"


def badge(channel: Health) -> tuple[str, str]:
    style = {Grade.STALE: _ALARM, Grade.WELL: _GOOD}.get(channel.grade, _UNWELL)
    return f" {channel.facts['state'].upper():<10}", style


def channel_label(each: dict[str, Any]) -> str:
    venue = venue_of(each)
    return venue if venue == each["channel"] else f"{venue} {each['channel']}"


def _channel(channel: Health, name_width: int, wide: bool) -> Text:
    each = channel.facts
    text = line(
        badge(channel),
        (f" {channel_label(each):<{name_width}}", "bold"),
        (f" {each.get('feed', '')} seq " if wide else " seq ", FAINT),
        f"{each['seq']:,}",
    )
    if "rate" in each:
        text += line(f" {short_number(each['rate'])}", ("/s", FAINT))
    for facts in each.get("lines", ()):
        state = (" SILENT", f"bold {_ASK}") if facts["silent"] else (" ok", _BID)
        text += line(f"  {facts['name']}", state, (" lost ", FAINT), short_number(facts["lost"], 4))
    if "gaps" in each:
        text += line(("  gaps ", FAINT), short_number(sum(each["gaps"].values())))
    if wide and "lag" in each:
        text += line(("  lag ", FAINT), short_number(each["lag"]), (f"  {clock(each['ts'])}", FAINT))
    return text


def alarm(market: WatchedMarket) -> str:
    """Why what is on the screen cannot be trusted, if it cannot."""
    if stale := [each for each in market.channels() if each.grade is Grade.STALE]:
        return f"STALE DATA  {_first_of(stale)}: {stale[0].problems[0]}"
    return next((f"NO DAEMON  {path}: {why}" for path, why in market.unknown_daemons().items()), "")


def titles(market: WatchedMarket, cursor: Selection, width: int) -> list[Text]:
    return [_pages(market, cursor, width), _source(market, cursor)]


def _marks(venues: list[str]) -> dict[str, str]:
    """A character for each venue: the first of its own that no earlier one has taken."""
    marks: dict[str, str] = {}
    for venue in venues:
        marks[venue] = next((each for each in venue.upper() + digits if each not in marks.values()), "?")
    return marks


def _source(market: WatchedMarket, cursor: Selection) -> Text:
    """Whose prices the table shows, and the stock's price."""
    if cursor.venue:
        text = line((" prices on ", FAINT), (cursor.venue, "bold"))
    else:
        text = line((" best firm prices on" if cursor.venues else "", FAINT))
        for venue, mark in _marks(cursor.venues).items():
            text += line((f" {mark}", ACCENT), ("=", FAINT), (venue, "bold"))
    stock = market.quotes.quote(cursor.underlying or "", None)
    if cursor.underlying and (stock.bid or stock.ask):
        bid, ask = (_price(side.price) if side else "-" for side in (stock.bid, stock.ask))
        venues = " ".join(market.quotes.books(cursor.underlying))
        text += line(
            ("   stock ", FAINT), (f"{bid} x {ask}", _STALE if stock.stale else "bold"), (f" on {venues}", FAINT)
        )
    return text


def _pages(market: WatchedMarket, cursor: Selection, width: int) -> Text:
    if cursor.underlying is None:
        return line(("nothing is listed yet" if market.listed.scanned else "reading the directory", FAINT))
    if cursor.underlying == STOCKS:
        return line((" Instruments", ACCENT), (f"  {cursor.index + 1:,} of {len(cursor.rows):,}", FAINT))
    underlyings = cursor.underlyings()
    titles = list(cursor.pages)
    count = f" {underlyings.index(cursor.underlying) + 1}/{len(underlyings)}{'' if market.listed.scanned else '+'} "
    text = line((f" {cursor.underlying}", ACCENT), (count, FAINT))
    tabs_that_fit = max(1, (width - len(text) - 2) // (max(map(len, titles), default=0) + 2))
    first = max(0, min(titles.index(cursor.page) - tabs_that_fit // 2, len(titles) - tabs_that_fit)) if titles else 0
    tabs = [
        (f" {each} ", f"bold {_CHOSEN}" if each == cursor.page else FAINT)
        for each in titles[first : first + tabs_that_fit]
    ]
    return text + line("‹" if first else " ", *tabs, "›" if first + tabs_that_fit < len(titles) else "")  # noqa: RUF001


def _side_cells(name: str, side: Side | None, stale: bool, marks: dict[str, str], room: int) -> Cells:
    if side is None:
        return {}
    colour = _BID if name == "bid" else _ASK
    at = "".join(marks.get(venue, "?") for venue in side.venues)
    return {
        name: (_price(side.price), _STALE if stale else colour if side.firm else _NOT_FIRM),
        f"{name} size": (short_number(side.size, room), _STALE if stale else "" if side.firm else _NOT_FIRM),
        f"{name} at": (at if len(at) <= _MOST_MARKS else f"{len(at)}x", _STALE if stale else ACCENT),
    }


def _quote(market: WatchedMarket, cursor: Selection, symbol: str | None, columns: dict[str, int]) -> Text:
    quote = market.quotes.quote(symbol, cursor.venue) if symbol else Quote()
    marks = _marks(cursor.venues)
    cells = _side_cells("bid", quote.bid, quote.stale, marks, columns["bid size"] - 1)
    cells |= _side_cells("ask", quote.ask, quote.stale, marks, columns["ask size"] - 1)
    if quote.last is not None:
        style = _STALE if quote.stats_stale else ""
        cells |= {"last": (_price(quote.last), style), "volume": (short_number(quote.volume, 7), style)}
    if quote.state:
        cells["state"] = quote.state, FAINT if quote.state == "trading" else WARNING
    if quote.state not in (None, "trading") and "state" not in columns and "last" in columns:
        cells["last"] = cells["state"][0][: columns["last"] - 1], WARNING
    return _row(cells, columns, "-" if symbol else "")


def _row(cells: Cells, columns: dict[str, int], blank: str) -> Text:
    parts: list[str | tuple[str, str]] = []
    for name, width in columns.items():
        words, style = cells.get(name, (blank, FAINT))
        parts += [" " * max(1, width - len(words)), (words, style)]
    return line(*parts)


def _heading(columns: dict[str, int]) -> str:
    return "".join(name.removeprefix("bid ").removeprefix("ask ").rjust(width) for name, width in columns.items())


def table(market: WatchedMarket, cursor: Selection, width: int, height: int) -> list[Text]:
    """A heading, and `height` rows."""
    rows = list(enumerate(cursor.rows[cursor.top : cursor.top + height], cursor.top))
    if cursor.underlying == STOCKS:
        return _stock_table(market, cursor, rows)
    return _chain_table(market, cursor, rows, width)


def _stock_table(market: WatchedMarket, cursor: Selection, rows: list[tuple[int, Row]]) -> list[Text]:
    name_width = max([10, *(len(row.label) + 1 for _, row in rows)])
    columns = {"bid size": 8, "bid": 10, "ask": 10, "ask size": 8, "last": 10, "volume": 9, "state": 14}
    lines = [line((" symbol".ljust(name_width) + _heading(columns), FAINT))]
    for index, row in rows:
        lines.append(
            line((f" {row.label}".ljust(name_width), "bold")) + _quote(market, cursor, row.symbols[0], columns)
        )
        if index == cursor.index:
            lines[-1].stylize(_CHOSEN)
    return lines


def _chain_columns(width: int, across_venues: bool) -> dict[str, int]:
    """The width of each column of the calls, and likewise of the puts. Spare room is shared out evenly."""
    half = (width - _STRIKE_WIDTH - 2) // 2
    columns = {"bid size": 5, "bid": 8, "ask": 8, "ask size": 5}
    if across_venues:
        columns = {"bid at": _MOST_MARKS + 1, **columns, "ask at": _MOST_MARKS + 1}
    for name in "last", "volume":
        if half >= sum(columns.values()) + 8 or (name == "last" and not across_venues):
            columns = {name: 8} | columns
    spare = max(0, half - sum(columns.values()))
    return {name: least + (spare + index) // len(columns) for index, (name, least) in enumerate(columns.items())}


def _chain_table(market: WatchedMarket, cursor: Selection, rows: list[tuple[int, Row]], width: int) -> list[Text]:
    columns = _chain_columns(width, cursor.venue is None)
    heading = _heading(columns)
    lines = [line((f"{heading} {'C strike P':^{_STRIKE_WIDTH + 1}}{heading}", FAINT))]
    for index, row in rows:
        call, put = (_quote(market, cursor, symbol, columns) for symbol in row.symbols)
        strike = line(" ", (f"{row.label:^{_STRIKE_WIDTH + 1}}", f"bold {_ROW}"))
        if index == cursor.index:
            (put if cursor.put else call).stylize(_CHOSEN)
        lines.append(call + strike + put)
    return lines


def _level(level: Level | None) -> tuple[str, str, str]:
    return (_price(level.price), short_number(level.size, 7), str(level.count or "")) if level else ("", "", "")


def ladder(market: WatchedMarket, cursor: Selection) -> list[Text]:
    """One venue's depth, or each venue's best."""
    books = market.quotes.books(cursor.symbol or "")
    if cursor.venue is None and books:
        return _each_venue(market, books)
    if cursor.venue not in books:
        return [line((" no book on these channels" if cursor.symbol and market.quotes_loaded else "", FAINT))]
    book = books[cursor.venue]
    return _depth(book, market.quotes.is_stale(book))


def _each_venue(market: WatchedMarket, books: dict[str, Book]) -> list[Text]:
    columns = {"bid size": 5, "bid": 8, "ask": 8, "ask size": 5}
    lines = [line((f"{'venue':<6}{_heading(columns)}", FAINT))]
    for venue, book in books.items():
        quote = market.quotes.of_book(book)
        cells = _side_cells("bid", quote.bid, quote.stale, {}, 4) | _side_cells("ask", quote.ask, quote.stale, {}, 4)
        is_firm = all(side.firm for side in (quote.bid, quote.ask) if side)
        note = book.state if book.state != "trading" else "" if is_firm else "not firm"
        lines.append(line((f"{venue:<6}", "bold")) + _row(cells, columns, "-") + line((f" {note}", WARNING)))
    return lines


def _depth(book: Book, stale: bool) -> list[Text]:
    lines = [line((f"{'n':>3}{'size':>8}{'bid':>9}  {'ask':<9}{'size':<8}n", FAINT))]
    for bid, ask in zip_longest(book.bids, book.asks):
        bid_price, bid_size, bids = _level(bid)
        ask_price, ask_size, asks = _level(ask)
        prices = (f"{bid_price:>9}", _BID), (f"  {ask_price:<9}", _ASK)
        lines.append(line((f"{bids:>3}", FAINT), f"{bid_size:>8}", *prices, f"{ask_size:<8}", (asks, FAINT)))
    for kind in "market", "customer", "professional":
        if getattr(book, f"bid_{kind}_size") is not None:
            bid_size, ask_size = (short_number(getattr(book, f"{side}_{kind}_size")) for side in ("bid", "ask"))
            lines.append(line(f"{bid_size:>11}", (f"{kind:^20}", FAINT), ask_size))
    if stale:
        for each in lines[1:]:
            each.highlight_regex(r"\S+", _STALE)
    return lines


def ladder_title(market: WatchedMarket, cursor: Selection) -> Text:
    books = market.quotes.books(cursor.symbol or "")
    if cursor.venue is None and books:
        return line(f"{cursor.symbol} each venue")
    if cursor.venue not in books:
        return line(cursor.symbol or "")
    book = books[cursor.venue]
    state = ("STALE", _ALARM) if market.quotes.is_stale(book) else book.state
    return line(f"{book.symbol} ", state, f" {book.condition}" if book.condition else "", f" {cursor.venue}")


def trades_title(cursor: Selection) -> Text:
    return line(f"latest trades on {cursor.venue or 'all venues'}")


def trades(market: WatchedMarket, cursor: Selection) -> list[Text]:
    lines = [line((f" {'time':<8}{'price':>9}{'size':>7} {'kind' if cursor.venue else 'venue'}", FAINT))]
    for venue, trade in market.latest_trades(cursor.venue):
        kind = ("broken", f"bold {_ASK}") if isinstance(trade, Break) else (trade.kind, FAINT)
        terms = f"{_price(trade.price or Decimal()):>9}{short_number(trade.size or 0):>7} "
        lines.append(line((f" {clock(trade.ts)}", FAINT), terms, "" if cursor.venue else f"{venue} ", kind))
    return lines
