"""What a client may ask, and the refusal when it asks something else."""

import codecs
import difflib
import json
import re
from typing import Annotated, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError, model_validator

from ittod.book.books import STREAMS
from ittod.publish.bounds import Expiries, Strikes

REQUEST_BYTES = 256 << 10
NESTING = 8
BINARY_STREAMS = {"book", "trades", "orders"}

# A string or a bracket. Strings are matched so that the brackets inside them are passed over.
_TOKENS = re.compile(rb'"(?:[^"\\]++|\\.)*+"?|[\[\]{}]', re.DOTALL)

Names = Annotated[list[str], Field(fail_fast=True)]  # A report of every wrong item could take 200 times their size.


class RefusalError(Exception):
    def __init__(self, code: str, message: str) -> None:
        super().__init__(message)
        self.code = code


def _stream(name: str) -> str:
    if name.lower() not in STREAMS:
        raise ValueError(f"there is no stream {name[:40]!r}; the streams are {', '.join(STREAMS)}")
    return name.lower()


class _Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


class SinceTrade(_Strict):
    seq: int = Field(ge=0, lt=1 << 63)
    ts: int
    match: int


class SincePosition(_Strict):
    session: str = Field(max_length=10)
    seq: int = Field(ge=0, lt=1 << 63)
    date: str | None = Field(default=None, max_length=10)
    trades: list[SinceTrade] | None = Field(default=None, max_length=16)  # empty if there had been none


class Request(_Strict):
    op: str


class StatusRequest(Request):
    pass


class Unsubscribe(Request):
    id: int


class UpdateRequest(Request):
    """A bound that is left out stays as it is."""

    id: int
    expiries: Expiries | None = None
    strikes: Strikes | None = None


class AuditRequest(Request):
    channel: str


class BoardRequest(Request):
    channels: Names = []


class BooksRequest(Request):
    """A `books` request, and the part of `subscribe` that chooses the instruments."""

    symbols: Names = []
    underlyings: Names = []
    channels: Names = []
    venues: Names = []
    expiries: Expiries | None = None
    strikes: Strikes | None = None
    depth: int = Field(default=10, ge=0, lt=1 << 31)


class Subscribe(BooksRequest):
    streams: list[Annotated[str, AfterValidator(_stream)]] = Field(default=["book"], min_length=1, fail_fast=True)
    format: Literal["json", "binary"] = "json"
    since: dict[str, SincePosition] = {}
    positions: bool = False
    conflate: bool | None = None  # None leaves it to the server.

    @model_validator(mode="after")
    def _fits_binary(self) -> "Subscribe":
        if self.format == "binary":
            if extra := set(self.streams) - BINARY_STREAMS:
                raise ValueError(f"the binary format has no {' or '.join(sorted(extra))}; it has book, trades, orders")
            if "book" in self.streams and "depth" in self.model_fields_set and self.depth != 1:
                raise ValueError("a binary book is the best bid and offer; leave `depth` out, or make it 1")
            self.depth = 1
        return self


_OPS: dict[str, type[Request]] = {
    "subscribe": Subscribe,
    "unsubscribe": Unsubscribe,
    "update": UpdateRequest,
    "books": BooksRequest,
    "board": BoardRequest,
    "audit": AuditRequest,
    "status": StatusRequest,
}


def parse(line: bytes) -> Request:
    _check_nesting(line)
    try:
        request = json.loads(line.removeprefix(codecs.BOM_UTF8).decode())
    except ValueError as error:
        raise RefusalError("bad_json", f"a request is one line of JSON: {error}") from None
    op = request.get("op") if isinstance(request, dict) else None
    if not isinstance(op, str) or op.lower() not in _OPS:
        raise RefusalError("unknown_op", f'a request is an object whose "op" is one of {", ".join(_OPS)}')
    model = _OPS[op.lower()]
    try:
        return model.model_validate(request)
    except ValidationError as error:
        raise RefusalError("bad_request", _explain(error, model)) from None


def _check_nesting(line: bytes) -> None:
    """The JSON parser recurses, so the depth is checked before it runs."""
    depth = 0
    for token in _TOKENS.finditer(line):
        if token[0] in (b"[", b"{"):
            depth += 1
        elif token[0] in (b"]", b"}"):
            depth -= 1
        if depth > NESTING:
            raise RefusalError("too_large", f"a request may nest {NESTING} deep at most")


def _explain(error: ValidationError, model: type[Request]) -> str:
    first = error.errors(include_url=False, include_context=False, include_input=False)[0]
    place = ".".join(str(part)[:40] for part in first["loc"])
    problem = first["msg"].removeprefix("Value error, ")
    if first["type"] == "extra_forbidden":
        close = difflib.get_close_matches(place, model.model_fields, n=1)
        problem = f"unknown key; did you mean {close[0]}?" if close else "unknown key"
    return f"{place}: {problem}" if place else problem
