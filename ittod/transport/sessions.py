"""The names of sessions. Servers pad the ten bytes on either side, with spaces or with leading zeros."""


def session_name(session: bytes) -> str:
    """The name as it is published. Its zeros are kept, since they may be part of it."""
    return session.decode("latin-1").strip(" \0")


def session_key(name: str) -> str:
    """What is left of a name without any padding."""
    return name.lstrip("0")


def same_session(name: str, other: str) -> bool:
    return session_key(name) == session_key(other)
