"""What the client raises, and what it warns of."""

import grp
import os
from collections.abc import Mapping

DENIED = "permission denied"


class ClientError(Exception):
    """The base of the others."""


class UnreachableError(ClientError):
    """`sockets` gives the reason for each path."""

    def __init__(self, sockets: Mapping[str, str]) -> None:
        self.sockets = dict(sockets)
        super().__init__(self.sockets)

    def __str__(self) -> str:
        return "; ".join(explain(path, reason) for path, reason in self.sockets.items())


class RefusedError(ClientError):
    """The request is wrong. `code` is one of the socket's error codes."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(code, message)
        self.code = code

    def __str__(self) -> str:
        return str(self.args[1])


class FilterWarning(UserWarning):
    """A request is valid, but is unlikely to select what was meant."""


def explain(path: str, reason: str) -> str:
    """Why a socket cannot be used, as a sentence."""
    if reason != DENIED:
        return f"no daemon at {path}: {reason}"
    return f"cannot open {path}: {DENIED}, since {_who_may_open(path)}"


def _who_may_open(path: str) -> str:
    try:
        facts = os.stat(path)
    except OSError:
        return "this user may not enter a directory above it"
    if not facts.st_mode & 0o060:
        return f"its mode, {facts.st_mode & 0o777:04o}, admits no group"
    try:
        group = grp.getgrgid(facts.st_gid).gr_name
    except KeyError:
        group = str(facts.st_gid)
    return f"it is for the group {group} (join it and log in again, or give a unit SupplementaryGroups={group})"
