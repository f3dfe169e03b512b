"""A channel's timeouts and bounds. docs/operate/configuration.md says what happens at each."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Limits:
    """Times are in seconds."""

    line_timeout: float = 3.0
    line_wait: float = 0.005
    line_lag: float = 10.0
    request_timeout: float = 2.0
    request_retry: float = 0.1
    request_rate: float = 2000.0
    request_gap: int = 250_000
    soup_timeout: float = 15.0
    reconnect_min: float = 0.1
    reconnect_max: float = 10.0
    rejected_retry: float = 300.0
    rebuild_min: float = 1.0
    rebuild_max: float = 120.0
    backlog_bytes: int = 256 << 20
    remembered_trades: int = 2_000_000
    on_fault: Literal["rebuild", "count"] = "rebuild"
    max_delay: float = 1.0
    ended_timeout: float = 14400.0
