"""The part of the trading day that the exchange last announced in a system event."""

from enum import StrEnum


class MarketPhase(StrEnum):
    STARTING = "starting"
    PRE_OPEN = "pre_open"
    OPEN = "open"
    LATE_HOURS = "late_hours"
    AFTER_HOURS = "after_hours"
    CLOSED = "closed"


PHASE_AFTER_EVENT: dict[str | None, MarketPhase] = {
    "O": MarketPhase.STARTING,  # start of messages
    "S": MarketPhase.PRE_OPEN,  # start of system hours
    "Q": MarketPhase.OPEN,  # start of market hours, or of the options' opening process
    "N": MarketPhase.LATE_HOURS,  # end of the options' normal hours; some go on trading
    "L": MarketPhase.AFTER_HOURS,  # end of the options' late hours
    "M": MarketPhase.AFTER_HOURS,  # end of the stocks' market hours
    "E": MarketPhase.CLOSED,  # end of system hours
    "C": MarketPhase.CLOSED,  # end of messages
}
