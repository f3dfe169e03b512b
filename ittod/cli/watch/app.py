"""The terminal view's layout and keys."""

from collections.abc import Callable
from typing import ClassVar

from rich.text import Text
from textual import events
from textual.app import App, ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Horizontal
from textual.widgets import Static

from ittod.cli.watch import panels
from ittod.cli.watch.cursor import Selection
from ittod.cli.watch.market import WatchedMarket
from ittod.cli.watch.overview import overview
from ittod.cli.watch.search import Search
from ittod.client.errors import explain

_FRAME = 0.2  # seconds; the screen is drawn by the clock, however fast the feed is
_KEYS = {
    "↑↓": "row",
    "←→": "call/put",
    "[ ]": "expiry",
    "n p": "name",
    "v": "venue",
    "/": "search",
    "o": "all",
    "q": "quit",
}
_PANELS = "overview", "health", "alarm", "table", "ladder", "trades", "keys"


class Panel(Static):
    _shown: list[Text] | None = None

    def show(self, lines: list[Text], title: Text | None = None) -> None:
        if title is not None and title.markup != self.border_title:
            self.border_title = title
        if lines != self._shown:
            resized = self._shown is None or len(lines) != len(self._shown)
            self._shown = lines
            self.update(Text("\n").join(lines), layout=resized)


class WatchApp(App[None]):
    CSS_PATH = "app.tcss"
    ENABLE_COMMAND_PALETTE = False
    AUTO_FOCUS = None
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("q", "quit"),
        Binding("ctrl+c", "quit", priority=True),
        Binding("up,k", "move(-1)"),
        Binding("down,j", "move(1)"),
        Binding("pageup", "scroll_by(-1)"),
        Binding("pagedown", "scroll_by(1)"),
        Binding("home", "move(-1000000)"),
        Binding("end", "move(1000000)"),
        Binding("left,h", "side(False)"),
        Binding("right,l", "side(True)"),
        Binding("left_square_bracket", "expiry(-1)"),
        Binding("right_square_bracket", "expiry(1)"),
        Binding("v", "venue"),
        Binding("o", "overview"),
        Binding("p", "underlying(-1)"),
        Binding("n", "underlying(1)"),
    ]

    def __init__(
        self, market: WatchedMarket, caption: Callable[[], list[str]] = list, has_overview: bool = False
    ) -> None:
        """`caption` gives lines to show under the channels. `has_overview` is whether to begin with that screen."""
        super().__init__()
        self.market = market
        self.cursor = Selection(market)
        self._caption = caption
        self._panels = {name: Panel(id=name) for name in _PANELS}
        self._has_overview = has_overview
        self._search = Search()

    def compose(self) -> ComposeResult:
        yield from (self._panels[name] for name in ("overview", "health", "alarm", "table"))
        yield Horizontal(self._panels["ladder"], self._panels["trades"])
        yield self._panels["keys"]

    def on_mount(self) -> None:
        self.market.start(self._fail)
        self.set_interval(_FRAME, self._draw)

    async def on_unmount(self) -> None:
        await self.market.stop()

    def _fail(self, error: BaseException) -> None:
        self.exit(return_code=1, message=panels.line(f"error: {error}"))

    @property
    def _rows(self) -> int:
        return max(1, self._panels["table"].size.height - 3)

    def _draw(self) -> None:
        if not self.is_running:
            return
        market = self.market
        cursor = self.cursor
        width = self.size.width
        parts = self._panels
        channels = market.channels()
        parts["overview"].display = self._has_overview
        if self._has_overview:
            absent = [explain(path, why) for path, why in market.unknown_daemons().items()]
            parts["overview"].show(overview(channels, absent + market.notes(), width, self.size.height))
            return
        cursor.update(self._rows)
        notes = [*self._caption(), *(f" {each}" for each in market.notes() + panels.impairment(channels))]
        parts["health"].show(panels.health(channels, width) + [panels.line((each, panels.WARNING)) for each in notes])
        alarm = panels.alarm(market)
        parts["alarm"].show([panels.line(alarm)])
        self.screen.set_class(bool(alarm), "stale")
        parts["table"].show([*panels.titles(market, cursor, width), *panels.table(market, cursor, width, self._rows)])
        parts["ladder"].show(panels.ladder(market, cursor), panels.ladder_title(market, cursor))
        parts["trades"].show(panels.trades(market, cursor), panels.trades_title(cursor))
        parts["keys"].show([self._last_line()])

    def _last_line(self) -> Text:
        if (typed := self._search.typed) is not None:
            hint = "" if typed else " underlying, ticker or OSI symbol"
            return panels.line((" /", panels.ACCENT), typed, (" ", "reverse"), (hint, panels.FAINT))
        if self.cursor.notice:
            return panels.line((f" {self.cursor.notice}", f"bold {panels.WARNING}"))
        legend = panels.line()
        for key, job in _KEYS.items():
            legend += panels.line((f" {key}", panels.ACCENT), f" {job} ")
        return legend

    async def on_event(self, event: events.Event) -> None:
        """Every key passes here first, in the order in which it was typed."""
        if event.is_forwarded or not self._search.takes(event):
            await super().on_event(event)
            return
        self.cursor.notice = ""
        self._has_overview = False  # It would hide what is typed.
        if text := self._search.handle(event):
            self.cursor.seek(text)
        self._draw()

    def on_key(self) -> None:
        self.cursor.notice = ""

    def on_mouse_scroll_down(self, _: events.MouseScrollDown) -> None:
        self.action_move(1)

    def on_mouse_scroll_up(self, _: events.MouseScrollUp) -> None:
        self.action_move(-1)

    def action_move(self, rows: int) -> None:
        self.cursor.move(rows)
        self._draw()

    def action_scroll_by(self, screens: int) -> None:
        self.action_move(screens * self._rows)

    def action_side(self, put: bool) -> None:
        self.cursor.put = put
        self._draw()

    def action_expiry(self, step: int) -> None:
        self.cursor.turn_page(step)
        self._draw()

    def action_overview(self) -> None:
        self._has_overview = not self._has_overview
        self._draw()

    def action_venue(self) -> None:
        self.cursor.turn_venue()
        self._draw()

    def action_underlying(self, step: int) -> None:
        self.cursor.turn_underlying(step)
        self._draw()
