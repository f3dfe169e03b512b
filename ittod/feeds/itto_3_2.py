"""ITTO 3.2 and its snapshot service, GLIMPSE 3.0: 4.0's messages with relative times and references."""

from dataclasses import replace

from ittod.feeds.itto_4_0 import BODIES, STATES
from ittod.feeds.table import MARKER, REFERENCES, SECONDS, Action, Feed, Field, Role, headed, integer, message


def _delta(field: Field) -> Field:
    return replace(field, name=f"{field.name}_delta", length=4) if field.role in REFERENCES else field


MESSAGES = (
    SECONDS,
    *headed(
        (integer("timestamp", 4, Role.TIMESTAMP),),
        message("L", "base_reference", Action.BASE, integer("base_reference_number", 8, Role.BASE)),
        *(replace(body, fields=tuple(map(_delta, body.fields))) for body in BODIES),
        message(
            "Z",
            "block_single_side_delete",
            Action.DELETE_BLOCK,
            integer("total_number_of_reference_number_deltas", 2, Role.COUNT),
            repeated=integer("reference_number_deltas", 4, Role.REF),
        ),
    ),
    MARKER,
)

ITTO_3_2 = Feed("itto-3.2", MESSAGES, STATES, glimpse="glimpse-3.0")
GLIMPSE_3_0 = Feed("glimpse-3.0", tuple(item for item in MESSAGES if item.type in "TSLRHOaAjJM"), STATES, live=False)
