"""Cuts lines and servers while a simulator runs, as a text file says."""

from collections.abc import Iterator, Mapping

from ittod.sim.server import Simulator


def apply_cuts(text: str, simulators: Mapping[str, Simulator]) -> list[str]:
    """Cuts what `text` names, restores all else, and says what has changed.

    Each of its lines has a channel, and then any of that channel's lines and servers. A channel alone stands for all.
    Raises ValueError, with nothing changed, for a name that the simulators do not have.
    """
    wanted = {cut for line in text.splitlines() for cut in _cuts_in(line.replace(",", " ").split(), simulators)}
    changes = []
    for channel, simulator in simulators.items():
        for part in simulator.addresses:
            is_cut = (channel, part) in wanted
            if is_cut != (part in simulator.switched_off):
                simulator.switch(part, not is_cut)
                changes.append(f"{'Cut' if is_cut else 'Restored'} {channel} {part}")
    return changes


def _cuts_in(words: list[str], simulators: Mapping[str, Simulator]) -> Iterator[tuple[str, str]]:
    if not words:
        return
    channel = words[0].lower()
    if channel not in simulators:
        raise ValueError(f"there is no channel {words[0][:40]!r}; the channels are {', '.join(simulators)}")
    parts = {part.lower(): part for part in simulators[channel].addresses}
    for word in words[1:] or parts:
        if word.lower() not in parts:
            raise ValueError(f"{channel} has no {word[:40]!r}; it has {', '.join(parts.values())}")
        yield channel, parts[word.lower()]
