"""Finds files that hold the same bytes, however each is compressed."""

from collections.abc import Callable

from ittod.disk.input import InputFile

_START = 256  # Only files that agree in this many bytes are compared further.
_MOST_COMPARED = 8  # the latest of those
_STEP = 1 << 20


def _fuller(first: InputFile, second: InputFile) -> InputFile | None:
    """The one that holds all that the other does, as a file does beside its broken download."""
    ours, theirs = first.preview(), second.preview()
    while True:
        our_part, their_part = ours.read(_STEP), theirs.read(_STEP)
        if our_part != their_part or not our_part:
            break
    if our_part == their_part:
        return second if ours.fault else first
    if our_part.startswith(their_part):
        return first
    return second if their_part.startswith(our_part) else None


def copies_among(sources: list[InputFile], may_be_alike: Callable[[str, str], bool]) -> dict[InputFile, InputFile]:
    """Each copy with the file to read instead. `may_be_alike` judges two files by their names."""
    copies: dict[InputFile, InputFile] = {}
    by_start: dict[bytes, list[InputFile]] = {}
    for source in sources:
        if not source.rereadable:
            continue
        earlier = by_start.setdefault(source.head()[:_START], [])
        for other in [each for each in earlier if may_be_alike(each.name, source.name)][-_MOST_COMPARED:]:
            if fuller := _fuller(other, source):
                copies[other if fuller is source else source] = fuller
                break
        earlier[:] = [each for each in [*earlier, source] if each not in copies]
    return copies
