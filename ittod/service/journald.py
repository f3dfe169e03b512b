"""Marks lines for systemd's journal, so that `journalctl -p warning` finds the trouble among them."""

import os

_PRIORITIES = {"debug": 7, "info": 6, "warning": 4, "error": 3}


def takes_stderr() -> bool:
    try:
        stream = os.fstat(2)
    except OSError:
        return False
    return os.getenv("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"


def with_priority(level: str, text: str) -> str:
    """journald takes the prefix off. It files each line on its own, so each needs one."""
    return "\n".join(f"<{_PRIORITIES[level]}>{line}" for line in text.split("\n"))
