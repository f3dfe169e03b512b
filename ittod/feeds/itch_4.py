"""TotalView-ITCH 4.0, and 4.1 with its wider tickers. Both key by ticker."""

from ittod.feeds.table import (
    IMBALANCE_DIRECTION,
    ITCH_MARKERS,
    SECONDS,
    SYSTEM_EVENT,
    Action,
    Effect,
    Feed,
    Field,
    Message,
    Role,
    alpha,
    headed,
    integer,
    message,
    reserved,
    stock_price,
)

STATES = {"H": "halted", "V": "halted", "P": "paused", "Q": "quoting", "R": "quoting", "T": "trading"}
# The system events of an emergency market condition.
EMERGENCIES = {"A": Effect.HALT_ALL, "R": Effect.QUOTE_ONLY, "B": Effect.RESUME_ALL}

ORDER = integer("order_reference_number", 8, Role.REF)
MATCH = integer("match_number", 8, Role.MATCH)
SHARES = integer("shares", 4, Role.SIZE)
PRICE = stock_price("price", Role.PRICE)
EXECUTED = ORDER, integer("executed_shares", 4, Role.SIZE), MATCH
SIDE = alpha("buy_sell_indicator", 1, Role.SIDE)
LISTING = (
    alpha("market_category"),
    alpha("financial_status_indicator"),
    integer("round_lot_size", 4),
    alpha("round_lots_only"),
)


def bodies(stock: Field, hidden_side: Field = SIDE) -> tuple[Message, ...]:
    """The messages that every version has, apart from the directory."""
    terms = SHARES, stock, PRICE
    # fmt: off
    return (
        SYSTEM_EVENT,
        message("H", "trading_action", Action.TRADING_ACTION,
                stock, alpha("trading_state", 1, Role.STATE), reserved(1), alpha("reason", 4, Role.REASON)),
        message("L", "market_participant_position", Action.NOTICE, alpha("mpid", 4), stock,
                alpha("primary_market_maker"), alpha("market_maker_mode"), alpha("market_participant_state")),
        message("A", "add_order", Action.ADD, ORDER, SIDE, *terms),
        message("F", "add_order", Action.ADD, ORDER, SIDE, *terms, alpha("attribution", 4, Role.ATTRIBUTION)),
        message("E", "order_executed", Action.EXECUTE, *EXECUTED),
        message("C", "order_executed_with_price", Action.EXECUTE,
                *EXECUTED, alpha("printable", 1, Role.PRINTABLE), stock_price("execution_price", Role.PRICE)),
        message("X", "order_cancel", Action.CANCEL, ORDER, integer("canceled_shares", 4, Role.SIZE)),
        message("D", "order_delete", Action.DELETE, ORDER),
        message("U", "order_replace", Action.REPLACE, integer("original_order_reference_number", 8, Role.REF),
                integer("new_order_reference_number", 8, Role.NEW_REF), SHARES, PRICE),
        message("P", "trade", Action.HIDDEN_TRADE, integer("order_reference_number", 8), hidden_side, *terms, MATCH),
        message("Q", "cross_trade", Action.CROSS_TRADE, integer("shares", 8, Role.SIZE), stock,
                stock_price("cross_price", Role.PRICE), MATCH, alpha("cross_type", 1, Role.CROSS_TYPE)),
        message("B", "broken_trade", Action.BREAK, MATCH),
        message("I", "noii", Action.IMBALANCE,
                integer("paired_shares", 8, Role.PAIRED_SIZE), integer("imbalance_shares", 8, Role.IMBALANCE_SIZE),
                IMBALANCE_DIRECTION, stock, stock_price("far_price"), stock_price("near_price"),
                stock_price("current_reference_price", Role.IMBALANCE_PRICE),
                alpha("cross_type", 1, Role.CROSS_TYPE), alpha("price_variation_indicator")),
    )
    # fmt: on


STOCK = alpha("stock", 8, Role.TICKER)
SINCE_4_1 = (
    message("Y", "reg_sho_restriction", Action.REG_SHO, STOCK, alpha("reg_sho_action", 1, Role.STATE)),
    message("N", "retail_interest", Action.NOTICE, STOCK, alpha("interest_flag")),
)


def _feed(name: str, stock: Field, *more: Message) -> Feed:
    directory = message("R", "directory", Action.DIRECTORY, stock, *LISTING)
    timed = headed((integer("timestamp", 4, Role.TIMESTAMP),), directory, *bodies(stock), *more)
    return Feed(name, (SECONDS, *timed, *ITCH_MARKERS), STATES, effects=EMERGENCIES)


ITCH_4_0 = _feed("itch-4.0", alpha("stock", 6, Role.TICKER))
ITCH_4_1 = _feed("itch-4.1", STOCK, *SINCE_4_1)
