"""ITTO 2.1: ASCII, and keyed by the option's name. Its "M" counts milliseconds."""

from ittod.feeds.table import (
    IMBALANCE_DIRECTION,
    SYSTEM_EVENT,
    Action,
    Effect,
    Feed,
    Field,
    Role,
    alpha,
    message,
    numeric,
)


def _price(name: str, role: Role | None = None) -> Field:
    return numeric(name, 10, role, decimals=4)


OPTION = (
    alpha("option_symbol", 6, Role.ROOT),
    alpha("expiration_month_and_put_call", 1, Role.MONTH_CODE),
    numeric("expiration_date", 2, Role.DAY),
    numeric("expiration_year", 2, Role.YEAR),
    alpha("strike_price_denominator", 1, Role.DENOMINATOR),
    numeric("explicit_strike_price", 6, Role.STRIKE),
)
ORDER = numeric("order_reference_number", 9, Role.REF)
MATCH = numeric("match_number", 9, Role.MATCH)
CROSS_TYPE = alpha("cross_type", 1, Role.CROSS_TYPE)
TERMS = numeric("contracts", 6, Role.SIZE), *OPTION, _price("price", Role.PRICE)
ADDED = ORDER, alpha("market_side", 1, Role.SIDE), *TERMS
EXECUTED = ORDER, numeric("executed_contracts", 6, Role.SIZE), MATCH

# fmt: off
MESSAGES = (
    message("T", "seconds", Action.CLOCK, numeric("second", 5, Role.SECOND)),
    message("M", "milliseconds", Action.CLOCK, numeric("millisecond", 3, Role.MILLISECOND)),
    SYSTEM_EVENT,
    message("R", "directory", Action.DIRECTORY,
            *OPTION, alpha("closing_type"), alpha("underlying_symbol", 6, Role.UNDERLYING)),
    message("H", "trading_action", Action.TRADING_ACTION, *OPTION, alpha("current_trading_state", 1, Role.STATE)),
    message("O", "option_open", Action.OPEN, *OPTION, alpha("open_state", 1, Role.STATE)),
    message("A", "add_order", Action.ADD, *ADDED),
    message("F", "add_order", Action.ADD, *ADDED, alpha("attribution", 4, Role.ATTRIBUTION)),
    message("E", "order_executed", Action.EXECUTE, *EXECUTED),
    message("C", "order_executed_with_price", Action.EXECUTE,
            *EXECUTED, alpha("printable", 1, Role.PRINTABLE), _price("execution_price", Role.PRICE)),
    message("X", "order_cancel", Action.CANCEL, ORDER, numeric("cancelled_contracts", 6, Role.SIZE)),
    message("D", "order_delete", Action.DELETE, ORDER),
    message("P", "options_trade", Action.HIDDEN_TRADE,
            numeric("order_reference_number", 9), alpha("buy_sell_indicator", 1, Role.SIDE), *TERMS, MATCH),
    message("Q", "cross_trade", Action.CROSS_TRADE,
            numeric("contracts", 9, Role.SIZE), *OPTION, _price("cross_price", Role.PRICE), MATCH, CROSS_TYPE),
    message("B", "broken_trade", Action.BREAK, MATCH),
    message("I", "noii", Action.IMBALANCE,
            numeric("paired_contracts", 9, Role.PAIRED_SIZE), numeric("imbalance_contracts", 9, Role.IMBALANCE_SIZE),
            IMBALANCE_DIRECTION, *OPTION, _price("far_price"), _price("near_price"),
            _price("current_reference_price", Role.IMBALANCE_PRICE), CROSS_TYPE, alpha("price_variation_indicator")),
)
# fmt: on

ITTO_2_1 = Feed("itto-2.1", MESSAGES, {"H": "halted", "T": "trading"}, text=True, effects={"X": Effect.VOID_IMBALANCES})
