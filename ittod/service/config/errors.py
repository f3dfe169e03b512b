"""Turns pydantic's findings about a configuration into sentences that say what to put right."""

import difflib
import typing
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from functools import reduce
from operator import getitem
from typing import Any

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from ittod.service.config import ChannelConfig, Config, NoLoginError
from ittod.service.config.defaults import Table

Location = tuple[int | str, ...]  # keys and list positions, from the top of the document

_PROBLEMS = {
    "missing": "this key is missing; add it",
    "too_short": "it is empty; list at least one",
    "list_type": "it should be a list; put it in [square brackets]",
    "string_type": "it should be text; put it in quotes",
}


def mistakes(error: ValidationError, document: Table, merged: Table) -> Iterator[str]:
    """`document` is the file as it is written, and in `merged` the channels have their defaults."""
    for finding in error.errors(include_url=False, include_input=False):
        location = finding["loc"]
        problem = _problem(finding)
        value = _value_at(location, merged)
        own = _value_at(location, document)
        if value is not None and own is None:
            location = ("defaults", *location[2:])
        elif isinstance(value, dict) and (inherited := [key for key in value if key not in own]):
            problem += f" (it has {', '.join(inherited)} from [defaults])"
        yield f"{_place(location, document)}: {problem}" if location else problem


def mistakes_in_defaults(defaults: Table) -> Iterator[str]:
    """Finds them even where no channel uses the value."""
    try:
        ChannelConfig.model_validate(defaults)
    except ValidationError as error:
        for finding in error.errors(include_url=False, include_input=False):
            location = finding["loc"]
            lacks_a_login = isinstance(finding.get("ctx", {}).get("error"), NoLoginError)
            if finding["type"] != "missing" and not lacks_a_login:  # The channels can supply those.
                finding["loc"] = ("channel", 0, *location)
                yield f"{_place(('defaults', *location), {})}: {_problem(finding)}"


def _value_at(location: Location, document: Any) -> Any:
    """None if there is none."""
    try:
        return reduce(getitem, location, document)
    except (LookupError, TypeError):
        return None


def _problem(error: ErrorDetails) -> str:
    location = error["loc"]
    kind = error["type"]
    if kind in ("extra_forbidden", "unexpected_keyword_argument"):
        return _unknown_key(str(location[-1]).lower(), _keys(location[:-1]))
    if location == ("channel",) and kind in ("missing", "list_type"):
        return "each channel needs a [[channel]] section, with double brackets; add one"
    if kind == "too_long":
        return f"list at most {error['ctx']['max_length']}"
    if kind in ("model_type", "dataclass_type"):
        return "it should be a table of " + ", ".join(_keys(location))
    if kind in _PROBLEMS:
        return _PROBLEMS[kind]
    return error["msg"].removeprefix("Value error, ").replace("Input should", "it should")


def _unknown_key(key: str, known: list[str]) -> str:
    if key == "password":
        return "a password does not belong in this file; use password_env or password_file"
    if close := difflib.get_close_matches(key, known, n=1):
        return f"unknown key; did you mean {close[0]}?"
    return f"unknown key; the keys are {', '.join(known)}"


def _place(location: Location, document: Table) -> str:
    """Such as `channel[nom].mold.lines[0]`. A channel goes by its name, if it has one."""
    parts = [f"[{part}]" if isinstance(part, int) else f".{part}" for part in location]
    if len(location) > 1 and location[0] == "channel":
        channel = document["channel"][location[1]]
        if isinstance(channel, dict) and "name" in channel:
            parts[1] = f"[{str(channel['name'])[:40]}]"
    return "".join(parts).lstrip(".")


def _keys(location: Location) -> list[str]:
    """The keys that the table at `location` may have."""
    section: Any = Config
    for part in location:
        if isinstance(part, str):
            section = section.model_fields[part].annotation
            while typing.get_args(section):  # This finds the X in `list[X]` or `X | None`.
                section = typing.get_args(section)[0]
    if is_dataclass(section):
        return [field.name for field in fields(section)]
    return list(section.model_fields) if issubclass(section, BaseModel) else []
