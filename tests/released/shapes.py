"""The facts that a JSON record shows: its keys, and the type of each value."""

import re

# Programs compare these keys' values with fixed words.
_WORDS = {
    "state",
    "kind",
    "side",
    "action",
    "cause",
    "event",
    "right",
    "code",
    "name",
    "source",
    "result",
    "by",
    "features",
}
_TYPES = {type(None): "null", bool: "a boolean", int: "an integer", float: "a number", str: "text"}


def add_record(facts, name, record, source=None):
    """Which keys there are is told of each `source` apart, such as a feed. Their types are told of all together."""
    facts[f"{name} of {source}" if source else name] |= {f"has {key}" for key in record}
    for key, value in record.items():
        _add_value(facts, f"{name}.{key}", value)
        if key in _WORDS:
            words = value if isinstance(value, list) else [value]
            facts[f"{name}.{key}"] |= {f"says {word}" for word in words if isinstance(word, str)}


def _add_value(facts, name, value):
    if isinstance(value, dict):
        facts[name].add("may be an object")
        add_record(facts, name, value)
    elif isinstance(value, list):
        facts[name].add("may be a list")
        for item in value:
            _add_value(facts, f"{name}[]", item)
        if name.endswith("[]"):  # A list in a list is a level, whose items go by position.
            facts[name].add(f"has {len(value)} items")
            for position, item in enumerate(value):
                _add_value(facts, f"{name}[{position}]", item)
    elif isinstance(value, str) and (price := re.fullmatch(r"-?\d+\.(\d{4,8})", value)):
        facts[name].add(f"may be a price with {len(price[1])} decimals")
    else:
        facts[name].add(f"may be {_TYPES[type(value)]}")
