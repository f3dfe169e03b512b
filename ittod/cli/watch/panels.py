"""Each part of the screen as lines of styled text. Nothing here is parsed as markup."""

from decimal import Decimal
from itertools import zip_longest
from typing import Any

from rich.text import Text

from ittod.cli.layout import clock
from ittod.cli.terminal import printable
from ittod.cli.watch.cursor import STOCKS, Selection
from ittod.cli.watch.listing import Row
from ittod.cli.watch.market import WatchedMarket
from ittod.client import Break, Level

HEALTH_LINES = 4

_BID = "#7ee2a8"
_ASK = "#ffa198"
FAINT = "#8b949e"
ACCENT = "bold #79c0ff"
_STALE = "strike #8b949e"
_ALARM = "bold #ffffff on #c62828"
_GOOD = "bold #0d1117 on #56d364"
_ROW = "on #21262d"
_CHOSEN = "on #1f4e8c"
WARNING = "#e3b341"
_STRIKE_WIDTH = 9
_WIDTH_FOR_VOLUME = 46  # Each half of a chain shows the volume only if it is this wide.


def line(*parts: str | tuple[str, str]) -> Text:
    text = Text(no_wrap=True, overflow="crop")
    for part in parts:
        words, style = (part, "") if isinstance(part, str) else part
        text.append(printable(words.replace("\n", " ")), style)
    return text


def _price(price: Decimal) -> str:
    return f"{price:.2f}" if price == round(price, 2) else f"{price:f}".rstrip("0")


def _number(value: int, width: int = 6) -> str:
    """Shortened if it would not fit."""
    forms = (f"{value:,}", f"{value // 10**3}k", f"{value // 10**6}M", f"{value // 10**9}G")
    return next((form for form in forms if len(form) <= width), forms[-1])


def health(market: WatchedMarket, width: int) -> list[Text]:
    channels = market.channels()
    shown = channels if len(channels) <= HEALTH_LINES else channels[: HEALTH_LINES - 1]
    name_width = max((len(each["channel"]) for each in shown), default=0)
    lines = [_channel(each, name_width, width >= 100) for each in shown]
    if rest := channels[len(shown) :]:
        stale = sum(each["stale"] for each in rest)
        lines.append(line((f"and {len(rest)} more channels, {stale} of them stale", FAINT)))
    return lines or [line(("waiting for the daemon", FAINT))]


def _channel(each: dict[str, Any], name_width: int, wide: bool) -> Text:
    text = line(
        (f" {each['state'].upper():<10}", _ALARM if each["stale"] else _GOOD),
        (f" {each['channel']:<{name_width}}", "bold"),
        (f" {each.get('feed', '')} seq " if wide else " seq ", FAINT),
        f"{each['seq']:,}",
    )
    if "rate" in each:
        text += line(f" {_number(each['rate'])}", ("/s", FAINT))
    for facts in each.get("lines", ()):
        state = (" SILENT", f"bold {_ASK}") if facts["silent"] else (" ok", _BID)
        text += line(f"  {facts['name']}", state, (" lost ", FAINT), _number(facts["lost"], 4))
    if "gaps" in each:
        text += line(("  gaps ", FAINT), _number(sum(each["gaps"].values())))
    if wide and "lag" in each:
        text += line(("  lag ", FAINT), _number(each["lag"]), (f"  {clock(each['ts'])}", FAINT))
    return text


def alarm(market: WatchedMarket) -> str:
    """Why what is on the screen cannot be trusted, if it cannot."""
    if stale := [state for state in market.states.values() if state.stale]:
        more = f" (and {len(stale) - 1} more)" if len(stale) > 1 else ""
        return f"STALE DATA  {stale[0].channel}{more}: {stale[0].reason}"
    return next((f"NO DAEMON  {path}: {why}" for path, why in market.unknown_daemons().items()), "")


def title(market: WatchedMarket, cursor: Selection, width: int) -> Text:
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


def _quote(market: WatchedMarket, symbol: str | None, columns: dict[str, int]) -> Text:
    book = market.books.get(symbol or "")
    stats = market.stats.get(symbol or "")
    cells: dict[str, tuple[str, str]] = {}
    if book:
        stale = market.is_stale(book)
        for name, level, colour in ("bid", book.bid, _BID), ("ask", book.ask, _ASK):
            if level:
                cells[name] = _price(level.price), _STALE if stale else colour
                cells[f"{name} size"] = _number(level.size, columns[f"{name} size"] - 1), _STALE if stale else ""
        cells["state"] = book.state, FAINT if book.state == "trading" else WARNING
    if stats:
        style = _STALE if market.is_stale(stats) else ""
        cells |= {"last": (_price(stats.last), style), "volume": (_number(stats.volume, 7), style)}
    if book and book.state != "trading" and "state" not in columns:
        cells["last"] = book.state[: columns["last"] - 1], "#e3b341"
    parts: list[str | tuple[str, str]] = []
    for name, width in columns.items():
        words, style = cells.get(name, ("-" if symbol else "", FAINT))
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
        lines.append(line((f" {row.label}".ljust(name_width), "bold")) + _quote(market, row.symbols[0], columns))
        if index == cursor.index:
            lines[-1].stylize(_CHOSEN)
    return lines


def _chain_columns(width: int) -> dict[str, int]:
    """The width of each column of the calls, and likewise of the puts. Spare room is shared out evenly."""
    half = (width - _STRIKE_WIDTH - 2) // 2
    columns = {"last": 8, "bid size": 5, "bid": 8, "ask": 8, "ask size": 5}
    if half >= _WIDTH_FOR_VOLUME:
        columns = {"volume": 8} | columns
    spare = max(0, half - sum(columns.values()))
    return {name: least + (spare + index) // len(columns) for index, (name, least) in enumerate(columns.items())}


def _chain_table(market: WatchedMarket, cursor: Selection, rows: list[tuple[int, Row]], width: int) -> list[Text]:
    columns = _chain_columns(width)
    heading = _heading(columns)
    lines = [line((f"{heading} {'C strike P':^{_STRIKE_WIDTH + 1}}{heading}", FAINT))]
    for index, row in rows:
        call, put = (_quote(market, symbol, columns) for symbol in row.symbols)
        strike = line(" ", (f"{row.label:^{_STRIKE_WIDTH + 1}}", f"bold {_ROW}"))
        if index == cursor.index:
            (put if cursor.put else call).stylize(_CHOSEN)
        lines.append(call + strike + put)
    return lines


def _level(level: Level | None) -> tuple[str, str, str]:
    return (_price(level.price), _number(level.size, 7), str(level.count or "")) if level else ("", "", "")


def ladder(market: WatchedMarket, symbol: str | None) -> list[Text]:
    if (book := market.books.get(symbol or "")) is None:
        return [line((" no book on these channels" if symbol and market.quotes_loaded else "", FAINT))]
    stale = market.is_stale(book)
    lines = [line((f"{'n':>3}{'size':>8}{'bid':>9}  {'ask':<9}{'size':<8}n", FAINT))]
    for bid, ask in zip_longest(book.bids, book.asks):
        bid_price, bid_size, bids = _level(bid)
        ask_price, ask_size, asks = _level(ask)
        prices = (f"{bid_price:>9}", _BID), (f"  {ask_price:<9}", _ASK)
        lines.append(line((f"{bids:>3}", FAINT), f"{bid_size:>8}", *prices, f"{ask_size:<8}", (asks, FAINT)))
    if book.bid_market_size is not None:
        for kind in "market", "customer", "professional":
            bid_size, ask_size = (_number(getattr(book, f"{side}_{kind}_size")) for side in ("bid", "ask"))
            lines.append(line(f"{bid_size:>11}", (f"{kind:^20}", FAINT), ask_size))
    if stale:
        for each in lines[1:]:
            each.highlight_regex(r"\S+", _STALE)
    return lines


def ladder_title(market: WatchedMarket, symbol: str | None) -> Text:
    if (book := market.books.get(symbol or "")) is None:
        return line(symbol or "")
    state = ("STALE", _ALARM) if market.is_stale(book) else book.state
    return line(f"{book.symbol} ", state, f" {book.condition}" if book.condition else "")


def trades(market: WatchedMarket) -> list[Text]:
    lines = [line((f" {'time':<8}{'price':>9}{'size':>7} kind", FAINT))]
    for trade in market.trades:
        kind = ("broken", f"bold {_ASK}") if isinstance(trade, Break) else (trade.kind, FAINT)
        terms = f"{_price(trade.price or Decimal()):>9}{_number(trade.size or 0):>7} "
        lines.append(line((f" {clock(trade.ts)}", FAINT), terms, kind))
    return lines
