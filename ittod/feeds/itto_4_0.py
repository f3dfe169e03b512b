"""ITCH to Trade Options 4.0.1."""

from ittod.feeds.table import (
    IMBALANCE_DIRECTION,
    MARKER,
    SYSTEM_EVENT,
    Action,
    Feed,
    Field,
    Message,
    Role,
    added_later,
    alpha,
    headed,
    integer,
    message,
    price,
    reserved,
)

STATES = {"H": "halted", "T": "trading", "B": "buy_suspended", "S": "sell_suspended"}

OPTION = integer("option_id", 4, Role.ID)
REFERENCE = integer("reference_number", 8, Role.REF)
ORDER = integer("order_reference_number", 8, Role.REF)
AUCTION = integer("auction_id", 4, Role.AUCTION_ID)
AUCTION_TYPE = alpha("auction_type", 1, Role.CROSS_TYPE)
IMBALANCE = price("imbalance_price", 4, Role.IMBALANCE_PRICE), integer("imbalance_volume", 4, Role.IMBALANCE_SIZE)
CROSS_AND_MATCH = integer("cross_number", 4, Role.CROSS), integer("match_number", 4, Role.MATCH)
QUOTE = integer("bid_reference_number", 8, Role.REF), integer("ask_reference_number", 8, Role.ASK_REF)
REPLACED = integer("original_reference_number", 8, Role.REF), integer("new_reference_number", 8, Role.NEW_REF)
REPLACED_QUOTE = (
    integer("original_bid_reference_number", 8, Role.REF),
    integer("bid_reference_number", 8, Role.NEW_REF),
    integer("original_ask_reference_number", 8, Role.ASK_REF),
    integer("ask_reference_number", 8, Role.ASK_NEW_REF),
)
TRADING_STATE = alpha("current_trading_state", 1, Role.STATE)


def contract(root_length: int) -> tuple[Field, ...]:
    return (
        alpha("security_symbol", root_length, Role.ROOT),
        integer("expiration_year", 1, Role.YEAR),
        integer("expiration_month", 1, Role.MONTH),
        integer("expiration_date", 1, Role.DAY),
        price("explicit_strike_price", 4, Role.STRIKE),
        alpha("option_type", 1, Role.RIGHT),
    )


LISTING = (
    alpha("underlying_symbol", 13, Role.UNDERLYING),
    alpha("closing_type"),
    alpha("tradable", 1, Role.TRADABLE),
    alpha("mpv"),
)


def one_side(width: int) -> tuple[Field, ...]:
    return price("price", width, Role.PRICE), integer("volume", width, Role.SIZE)


def two_sides(width: int) -> tuple[Field, ...]:
    return (
        price("bid_price", width, Role.PRICE),
        integer("bid_size", width, Role.SIZE),
        price("ask_price", width, Role.ASK_PRICE),
        integer("ask_size", width, Role.ASK_SIZE),
    )


# fmt: off
BODIES: tuple[Message, ...] = (
    SYSTEM_EVENT,
    message("R", "directory", Action.DIRECTORY, OPTION, *contract(6), integer("source", 1), *LISTING),
    message("H", "trading_action", Action.TRADING_ACTION, OPTION, TRADING_STATE),
    message("O", "option_open", Action.OPEN, OPTION, alpha("open_state", 1, Role.STATE)),
    message("a", "add_order", Action.ADD, ORDER, alpha("market_side", 1, Role.SIDE), OPTION, *one_side(2)),
    message("A", "add_order", Action.ADD, ORDER, alpha("market_side", 1, Role.SIDE), OPTION, *one_side(4)),
    message("j", "add_quote", Action.ADD_QUOTE, *QUOTE, OPTION, *two_sides(2)),
    message("J", "add_quote", Action.ADD_QUOTE, *QUOTE, OPTION, *two_sides(4)),
    message("E", "single_side_executed", Action.EXECUTE,
            REFERENCE, integer("executed_contracts", 4, Role.SIZE), *CROSS_AND_MATCH),
    message("C", "single_side_executed_with_price", Action.EXECUTE,
            REFERENCE, *CROSS_AND_MATCH, alpha("printable", 1, Role.PRINTABLE), *one_side(4)),
    message("X", "order_cancel", Action.CANCEL, ORDER, integer("cancelled_contracts", 4, Role.SIZE)),
    message("u", "single_side_replace", Action.REPLACE, *REPLACED, *one_side(2)),
    message("U", "single_side_replace", Action.REPLACE, *REPLACED, *one_side(4)),
    message("D", "single_side_delete", Action.DELETE, REFERENCE),
    message("G", "single_side_update", Action.UPDATE, REFERENCE, alpha("change_reason"), *one_side(4)),
    message("k", "quote_replace", Action.REPLACE_QUOTE, *REPLACED_QUOTE, *two_sides(2)),
    message("K", "quote_replace", Action.REPLACE_QUOTE, *REPLACED_QUOTE, *two_sides(4)),
    message("Y", "quote_delete", Action.DELETE_QUOTE, *QUOTE),
    message("P", "options_trade", Action.HIDDEN_TRADE,
            alpha("buy_sell_indicator", 1, Role.SIDE), OPTION, *CROSS_AND_MATCH, *one_side(4)),
    message("Q", "cross_trade", Action.CROSS_TRADE,
            OPTION, *CROSS_AND_MATCH, alpha("cross_type", 1, Role.CROSS_TYPE), *one_side(4)),
    message("B", "broken_trade", Action.BREAK, *CROSS_AND_MATCH),
    message("I", "noii", Action.IMBALANCE,
            AUCTION, AUCTION_TYPE, integer("paired_contracts", 4, Role.PAIRED_SIZE),
            IMBALANCE_DIRECTION, OPTION, *IMBALANCE,
            *added_later(alpha("customer_firm_indicator"), reserved(3))),
)
# fmt: on

HEADER = integer("tracking_number", 2), integer("timestamp", 6, Role.TIMESTAMP)

ITTO_4_0 = Feed("itto-4.0", (*headed(HEADER, *BODIES), MARKER), STATES, glimpse="glimpse-3.0")
