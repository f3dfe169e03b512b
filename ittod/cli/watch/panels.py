"""Each part of the screen as lines of styled text. Nothing here is parsed as markup."""

from decimal import Decimal
from itertools import zip_longest
from typing import Any

from rich.text import Text

from ittod.cli.layout import clock
from ittod.cli.terminal import printable
from ittod.cli.watch.cursor import STOCKS, Cursor
from ittod.cli.watch.market import Market
from ittod.client import Break, Level

HEALTH_LINES = 4

_BID, _ASK, _FAINT, _ACCENT = "#7ee2a8", "#ffa198", "#8b949e", "bold #79c0ff"
_STALE, _ALARM, _GOOD = "strike #8b949e", "bold #ffffff on #c62828", "bold #0d1117 on #56d364"
_ROW, _CHOSEN = "on #21262d", "on #1f4e8c"
_STRIKE_WIDTH = 9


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


def health(market: Market, width: int) -> list[Text]:
    channels = market.channels()
    shown = channels if len(channels) <= HEALTH_LINES else channels[: HEALTH_LINES - 1]
    name_width = max((len(each["channel"]) for each in shown), default=0)
    lines = [_channel(each, name_width, width >= 100) for each in shown]
    if rest := channels[len(shown) :]:
        stale = sum(each["stale"] for each in rest)
        lines.append(line((f"and {len(rest)} more channels, {stale} of them stale", _FAINT)))
    return lines or [line(("waiting for the daemon", _FAINT))]


def _channel(each: dict[str, Any], name_width: int, wide: bool) -> Text:
    text = line(
        (f" {each['state'].upper():<10}", _ALARM if each["stale"] else _GOOD),
        (f" {each['channel']:<{name_width}}", "bold"),
        (f" {each.get('feed', '')}" * wide + " seq ", _FAINT),
        f"{each['seq']:,}",
    )
    if "rate" in each:
        text += line(f" {_number(each['rate'])}", ("/s", _FAINT))
    for facts in each.get("lines", ()):
        state = (" SILENT", f"bold {_ASK}") if facts["silent"] else (" ok", _BID)
        text += line(f"  {facts['name']}", state, (" lost ", _FAINT), _number(facts["lost"], 4))
    if "gaps" in each:
        text += line(("  gaps ", _FAINT), _number(sum(each["gaps"].values())))
    if wide and "lag" in each:
        text += line(("  lag ", _FAINT), _number(each["lag"]), (f"  {clock(each['ts'])}", _FAINT))
    return text


def alarm(market: Market) -> str:
    """Why what is on the screen cannot be trusted, if it cannot."""
    if stale := [state for state in market.states.values() if state.stale]:
        more = f" (and {len(stale) - 1} more)" * (len(stale) > 1)
        return f"STALE DATA  {stale[0].channel}{more}: {stale[0].reason}"
    return next((f"NO DAEMON  {path}: {why}" for path, why in market.unknown_daemons().items()), "")


def title(market: Market, cursor: Cursor, width: int) -> Text:
    if cursor.place is None:
        return line(("nothing is listed yet" if market.listed.scanned else "reading the directory", _FAINT))
    if cursor.place == STOCKS:
        return line((" Instruments", _ACCENT), (f"  {cursor.index + 1:,} of {len(cursor.rows):,}", _FAINT))
    places, titles = cursor.places(), list(cursor.pages)
    count = f" {places.index(cursor.place) + 1}/{len(places)}{'' if market.listed.scanned else '+'} "
    text = line((f" {cursor.place}", _ACCENT), (count, _FAINT))
    fit = max(1, (width - len(text) - 2) // (max(map(len, titles), default=0) + 2))
    first = max(0, min(titles.index(cursor.page) - fit // 2, len(titles) - fit)) if titles else 0
    tabs = [(f" {each} ", f"bold {_CHOSEN}" if each == cursor.page else _FAINT) for each in titles[first : first + fit]]
    return text + line("‹" if first else " ", *tabs, "›" if first + fit < len(titles) else "")  # noqa: RUF001


def _quote(market: Market, symbol: str | None, columns: dict[str, int]) -> Text:
    book, stats = market.books.get(symbol or ""), market.stats.get(symbol or "")
    cells: dict[str, tuple[str, str]] = {}
    if book:
        stale = market.is_stale(book)
        for name, level, colour in ("bid", book.bid, _BID), ("ask", book.ask, _ASK):
            if level:
                cells[name] = _price(level.price), _STALE if stale else colour
                cells[f"{name} size"] = _number(level.size, columns[f"{name} size"] - 1), _STALE if stale else ""
        cells["state"] = book.state, _FAINT if book.state == "trading" else "#e3b341"
    if stats:
        style = _STALE if market.is_stale(stats) else ""
        cells |= {"last": (_price(stats.last), style), "volume": (_number(stats.volume, 7), style)}
    if book and book.state != "trading" and "state" not in columns:
        cells["last"] = book.state[: columns["last"] - 1], "#e3b341"
    parts: list[str | tuple[str, str]] = []
    for name, width in columns.items():
        words, style = cells.get(name, ("-" if symbol else "", _FAINT))
        parts += [" " * max(1, width - len(words)), (words, style)]
    return line(*parts)


def _heading(columns: dict[str, int]) -> str:
    return "".join(name.removeprefix("bid ").removeprefix("ask ").rjust(width) for name, width in columns.items())


def table(market: Market, cursor: Cursor, width: int, height: int) -> list[Text]:
    """A heading, and `height` rows."""
    rows = list(enumerate(cursor.rows[cursor.top : cursor.top + height], cursor.top))
    if cursor.place == STOCKS:
        name_width = max([10, *(len(row.label) + 1 for _, row in rows)])
        columns = {"bid size": 8, "bid": 10, "ask": 10, "ask size": 8, "last": 10, "volume": 9, "state": 14}
        lines = [line((" symbol".ljust(name_width) + _heading(columns), _FAINT))]
        for index, row in rows:
            lines.append(line((f" {row.label}".ljust(name_width), "bold")) + _quote(market, row.symbols[0], columns))
            if index == cursor.index:
                lines[-1].stylize(_CHOSEN)
        return lines
    half = (width - _STRIKE_WIDTH - 2) // 2
    columns = {"last": 8, "bid size": 5, "bid": 8, "ask": 8, "ask size": 5}
    columns = {"volume": 8} | columns if half >= 46 else columns
    spare = max(0, half - sum(columns.values()))
    columns = {name: each + (spare + place) // len(columns) for place, (name, each) in enumerate(columns.items())}
    heading = _heading(columns)
    lines = [line((f"{heading} {'C strike P':^{_STRIKE_WIDTH + 1}}{heading}", _FAINT))]
    for index, row in rows:
        call, put = (_quote(market, symbol, columns) for symbol in row.symbols)
        strike = line(" ", (f"{row.label:^{_STRIKE_WIDTH + 1}}", f"bold {_ROW}"))
        if index == cursor.index:
            (put if cursor.put else call).stylize(_CHOSEN)
        lines.append(call + strike + put)
    return lines


def _level(level: Level | None) -> tuple[str, str, str]:
    return (_price(level.price), _number(level.size, 7), str(level.count or "")) if level else ("", "", "")


def ladder(market: Market, symbol: str | None) -> list[Text]:
    if (book := market.books.get(symbol or "")) is None:
        return [line((" no book on these channels" if symbol and market.quotes_loaded else "", _FAINT))]
    stale = market.is_stale(book)
    lines = [line((f"{'n':>3}{'size':>8}{'bid':>9}  {'ask':<9}{'size':<8}n", _FAINT))]
    for bid, ask in zip_longest(book.bids, book.asks):
        (bid_price, bid_size, bids), (ask_price, ask_size, asks) = _level(bid), _level(ask)
        prices = (f"{bid_price:>9}", _BID), (f"  {ask_price:<9}", _ASK)
        lines.append(line((f"{bids:>3}", _FAINT), f"{bid_size:>8}", *prices, f"{ask_size:<8}", (asks, _FAINT)))
    if book.bid_market_size is not None:
        for kind in "market", "customer", "professional":
            bid_size, ask_size = (_number(getattr(book, f"{side}_{kind}_size")) for side in ("bid", "ask"))
            lines.append(line(f"{bid_size:>11}", (f"{kind:^20}", _FAINT), ask_size))
    for each in lines[1:] if stale else ():
        each.highlight_regex(r"\S+", _STALE)
    return lines


def ladder_title(market: Market, symbol: str | None) -> Text:
    if (book := market.books.get(symbol or "")) is None:
        return line(symbol or "")
    state = ("STALE", _ALARM) if market.is_stale(book) else book.state
    return line(f"{book.symbol} ", state, f" {book.condition}" if book.condition else "")


def trades(market: Market) -> list[Text]:
    lines = [line((f" {'time':<8}{'price':>9}{'size':>7} kind", _FAINT))]
    for trade in market.trades:
        kind = ("broken", f"bold {_ASK}") if isinstance(trade, Break) else (trade.kind, _FAINT)
        terms = f"{_price(trade.price or Decimal()):>9}{_number(trade.size or 0):>7} "
        lines.append(line((f" {clock(trade.ts)}", _FAINT), terms, kind))
    return lines
