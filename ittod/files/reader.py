"""Recognises each file by its content, and hands the files to the reader of their kind."""

import os
import re
from dataclasses import dataclass
from enum import Enum

from ittod.disk.copies import copies_among
from ittod.disk.input import InputFile
from ittod.disk.stream import ChoiceError, FileError
from ittod.files.capture.network.pcap import is_capture
from ittod.files.capture.soup.stream import bare_soup
from ittod.files.content import Choices, Content
from ittod.files.foreign import foreign_format
from ittod.files.journals import read_journals
from ittod.files.plain.file_names import date_in_name, may_be_one_stream
from ittod.files.plain.head import FileHead
from ittod.files.plain.lengthless import has_zeroed_lengths
from ittod.files.plain.reader import read_day_files
from ittod.files.remarks import Remarks
from ittod.files.sample import LIVE_FEEDS
from ittod.journal.codec import CHECKPOINT, JOURNAL

_PIECE_NAME = re.compile(r"(.*?)([a-z]{2}|[0-9]{2,})", re.DOTALL)  # as `split` ends them


class FileKind(Enum):
    CAPTURE = "a capture"
    SOUP = "a Soup stream"
    JOURNAL = "a journal"
    PLAIN = "a plain file"


@dataclass
class _File:
    source: InputFile
    kind: FileKind | None = None  # None if it is empty, or cannot be read
    problem: str | None = None
    damaged: bool = False  # as against being something other than a recording


def _recognise(source: InputFile, choices: Choices) -> _File:
    try:
        head = source.head()
    except FileError as error:
        return _File(source, problem=str(error), damaged=True)
    if source.is_empty:
        return _File(source)
    if is_capture(head):
        return _File(source, FileKind.CAPTURE)
    if len(head) > 1 and JOURNAL.startswith(head[: len(JOURNAL)]):
        return _File(source, FileKind.JOURNAL)
    if bare_soup(head):
        return _File(source, FileKind.SOUP)
    if description := foreign_format(head):
        return _File(source, problem=description)
    if source.one_of_several and not has_zeroed_lengths(head) and not FileHead(head, choices.feed).fits_a_feed:
        if not any(head[:4]):
            return _File(source, problem="it holds no message at byte 0, only zeros or nothing", damaged=True)
        if source.from_directory or not choices.feed:
            return _File(source, problem="it is no capture or journal, and its start fits no known feed")
    return _File(source, FileKind.PLAIN)


def _are_pieces(name: str, following: str) -> bool:
    first, second = _PIECE_NAME.fullmatch(name), _PIECE_NAME.fullmatch(following)
    return bool(first and second and first[1] == second[1] and len(name) == len(following))


def _with_pieces_joined(files: list[_File], choices: Choices) -> list[_File]:
    """`split` cuts a file at any byte, so the pieces after the first mean nothing on their own."""
    continuations: set[str] = set()
    joined: dict[str, InputFile] = {}
    whole: InputFile | None = None
    for file in sorted(files, key=lambda file: file.source.name):
        if whole and file.problem and _are_pieces(whole.name, file.source.name):
            whole.append_piece(file.source)
            continuations.add(file.source.name)
            joined[whole.name] = whole
        else:
            whole = file.source if file.source.rereadable else None
    kept = [file for file in files if file.source.name not in continuations]
    return [_recognise(file.source, choices) if file.source.name in joined else file for file in kept]


def recognise(sources: list[InputFile], choices: Choices, remarks: Remarks) -> tuple[FileKind | None, list[InputFile]]:
    """The files' kind, and those that can be read. A file that was named must be readable; others are reported."""
    files = _with_pieces_joined([_recognise(source, choices) for source in sources], choices)
    for file in files:
        if file.problem and not file.source.from_directory:
            raise FileError(file.source.describe(file.problem))
    readable = [file for file in files if file.kind]
    for file in files:
        if file.damaged:
            remarks.fail(file.source.describe(file.problem))
        elif file.problem and not file.source.head().startswith(CHECKPOINT):  # Its journal holds all that it does.
            remarks.warn(file.source.describe(f"passed over: {file.problem}"))
        elif file.source.is_empty:
            remarks.warn(file.source.describe("it is empty"))
    if not readable and any(file.problem for file in files):
        raise FileError("it holds no recording")
    for file in readable:
        if file.kind != readable[0].kind:
            kinds = [
                f"{os.path.basename(one.source.name)} is {one.kind.value}" for one in (readable[0], file) if one.kind
            ]
            raise ChoiceError(f"{' and '.join(kinds)}; name files of one kind, and a spin with --snapshot")
    return readable[0].kind if readable else None, _without_copies([file.source for file in readable], remarks)


def _without_copies(sources: list[InputFile], remarks: Remarks) -> list[InputFile]:
    dated_first = sorted(sources, key=lambda source: date_in_name(source.name) is None)
    copies = copies_among(dated_first, may_be_one_stream) if len(sources) > 1 else {}
    for copy, original in copies.items():
        remarks.warn(copy.describe(f"passed over: it is a copy of {original.name}"))
    return [source for source in sources if source not in copies]


def read(sources: list[InputFile], choices: Choices, remarks: Remarks) -> Content:
    """Raises FileError or ChoiceError, now or among the entries."""
    kind, sources = recognise(sources, choices, remarks)
    return read_kind(kind, sources, choices, remarks)


def read_kind(kind: FileKind | None, sources: list[InputFile], choices: Choices, remarks: Remarks) -> Content:
    if kind is None:
        return Content(choices.feed or choices.likely or LIVE_FEEDS[0], iter(()))
    if kind is FileKind.JOURNAL:
        return read_journals(sources, choices, remarks)
    if kind is FileKind.PLAIN:
        return read_day_files(sources, choices, remarks)
    # A plain file is spared the time that these modules take to load.
    from ittod.files.capture.reader import Capture

    return Capture(sources, remarks, bare_soup=kind is FileKind.SOUP).content(choices)
