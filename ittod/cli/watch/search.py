"""The line in which a search is typed."""

from textual import events

_LONGEST = 32


class Search:
    """It is not a widget, because keys that are typed while a widget is gaining the focus go elsewhere."""

    def __init__(self) -> None:
        self.typed: str | None = None  # None unless a search is being typed

    def takes(self, event: events.Event) -> bool:
        if isinstance(event, events.Key) and event.key != "ctrl+c":
            return self.typed is not None or event.character == "/"
        return isinstance(event, events.Paste) and self.typed is not None

    def handle(self, event: events.Event) -> str | None:
        """Returns the text to look for, once Enter has been pressed."""
        typed = self.typed
        if typed is None:
            self.typed = ""
        elif isinstance(event, events.Paste):
            self.typed = (typed + event.text.strip())[:_LONGEST]
        elif isinstance(event, events.Key):
            if event.key in ("enter", "ctrl+j", "escape"):
                self.typed = None
                return None if event.key == "escape" else typed.strip()
            if event.key == "backspace":
                self.typed = typed[:-1]
            elif event.key in ("ctrl+u", "ctrl+w"):
                self.typed = ""
            elif event.is_printable and event.character:
                self.typed = (typed + event.character)[:_LONGEST]
        return None
