"""Days whose messages come at set times, and are stamped with them as a real exchange's are."""

from functools import cache
from random import Random

from ittod.feeds.table import Action, Role
from tests.simulation.days import Truth, other_channel, truth_of

MESSAGES = 420
INSTRUMENTS = 4
_OPENING = 9.5 * 3600


class Timetable:
    """`batches` has the seconds from the day's start at which each comes, and how many messages it has."""

    def __init__(self, truth, batches):
        self.truth = truth
        self.batches = batches


@cache
def timetable_of(feed, stream, is_quiet, variant):
    """Streams 0 and 1 are two days of the channel, and stream 2 is a day of another channel.

    Each stream pauses only at numbers that leave its own remainder by three, which builds in assumption A3.
    """
    rng = Random(f"{stream} {is_quiet} {variant}")
    if stream == 2:
        plain = other_channel(feed, 0, 2 * MESSAGES, INSTRUMENTS)
    else:
        plain = truth_of(feed, 1, stream, MESSAGES, INSTRUMENTS)
    # Some feeds send the time in messages of its own. Each batch then begins with those.
    clocks = {each[0]: each for each in plain.messages if feed.by_type[chr(each[0])].action is Action.CLOCK}
    to_come = [message for message in plain.messages if message[0] not in clocks]
    messages = []
    batches = []
    at = 0.0
    size = 3 + stream
    while size <= len(to_come) and len(messages) + size <= len(plain.messages):
        batch = [*clocks.values(), *to_come[: size - len(clocks)]]
        del to_come[: size - len(clocks)]
        messages += [_stamped(feed, message, at + place * 1e-6 + stream * 1e-7) for place, message in enumerate(batch)]
        batches.append((at, size))
        at += rng.uniform(1.5, 5) if is_quiet and rng.random() < 0.2 else rng.uniform(0.1, 0.7)
        size = rng.choice([3, 3, 3, 3, 6, 15])
    return Timetable(Truth(feed, plain.name, messages), batches)


def _stamped(feed, message, seconds):
    whole, nanoseconds = divmod(round((_OPENING + seconds) * 1e9), 10**9)
    for offset, field in feed.by_type[chr(message[0])].placed():
        timestamp = whole * 10**9 + nanoseconds if field.length >= 6 else nanoseconds
        values = {Role.SECOND: whole, Role.MILLISECOND: nanoseconds // 10**6, Role.TIMESTAMP: timestamp}
        if (value := values.get(field.role)) is not None:
            stamp = b"%*d" % (field.length, value) if feed.text else value.to_bytes(field.length)
            message = message[:offset] + stamp + message[offset + field.length :]
    return message
