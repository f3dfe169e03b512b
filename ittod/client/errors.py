"""What the client raises."""

from collections.abc import Mapping


class ClientError(Exception):
    """The base of the others."""


class UnreachableError(ClientError):
    """`sockets` gives the reason for each path."""

    def __init__(self, sockets: Mapping[str, str]) -> None:
        self.sockets = dict(sockets)
        super().__init__(self.sockets)

    def __str__(self) -> str:
        return "; ".join(f"no daemon at {path}: {reason}" for path, reason in self.sockets.items())


class RefusedError(ClientError):
    """The request is wrong. `code` is one of the socket's error codes."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(code, message)
        self.code = code

    def __str__(self) -> str:
        return str(self.args[1])
