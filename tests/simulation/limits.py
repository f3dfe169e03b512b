"""The channel's limits in the simulation. Most are shorter than the defaults, so that a seed takes few steps."""

LIMITS = {
    "line_timeout": 3.0,
    "line_lag": 5.0,
    "request_timeout": 1.0,
    "request_retry": 0.2,
    "soup_timeout": 4.0,
    "reconnect_min": 0.2,
    "reconnect_max": 2.0,
    "rejected_retry": 12.0,
    "rebuild_min": 1.0,
    "rebuild_max": 8.0,
    "max_delay": 1.0,
    "ended_timeout": 16.0,
    "remembered_trades": 1000,
}

GRACE = 0.5  # seconds that the daemon has to act on what it has heard, which covers the slack of its timers
