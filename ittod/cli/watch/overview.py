"""Every channel on one screen. An unwell one has a line with its reason, and the others share lines."""

from collections import Counter

from rich.text import Text

from ittod.cli.watch.health import Grade, Health
from ittod.cli.watch.panels import ACCENT, FAINT, WARNING, badge, channel_label, line, short_number

_RATE_WIDTH = 9


def overview(channels: list[Health], notes: list[str], width: int, height: int) -> list[Text]:
    """The channels come before the notes and the title, if there is no room for all."""
    label_width = max((len(channel_label(each.facts)) for each in channels), default=0)
    unwell = [each for each in channels if each.grade is not Grade.WELL]
    rows = [_named(each, label_width) + line(" ", "; ".join(each.problems)) for each in unwell]
    cells = [_named(each, label_width) + _rate(each) for each in channels[len(unwell) :]]
    across = max(1, width // max(map(len, cells), default=1))
    rows += [Text().join(cells[start : start + across]) for start in range(0, len(cells), across)]
    if len(rows) > height:
        return [*rows[: height - 1], line((f" and more, of {_census(channels)}; `ittod status` lists all", WARNING))]
    title = line((f" {_census(channels)}", "bold"), ("   o", ACCENT), " prices ", (" q", ACCENT), " quit")
    heading = [title, *(line((f" {note}", WARNING)) for note in notes)]
    return heading[: height - len(rows)] + rows


def _census(channels: list[Health]) -> str:
    grades = Counter(each.grade for each in channels)
    others = grades[Grade.IMPAIRED] + grades[Grade.NOTED]
    return f"{len(channels)} channels: {grades[Grade.STALE]} stale, {others} with a problem"


def _named(channel: Health, label_width: int) -> Text:
    return line(badge(channel), (f" {channel_label(channel.facts):<{label_width}}", "bold"))


def _rate(channel: Health) -> Text:
    rate = f"{short_number(channel.facts['rate'], 5)}/s " if "rate" in channel.facts else ""
    return line((f"{rate:>{_RATE_WIDTH}}", FAINT))
