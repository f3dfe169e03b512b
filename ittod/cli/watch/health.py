"""How each channel is, from all that the view knows of it."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum

import msgspec

from ittod.cli.status.configured import unserved
from ittod.cli.status.problems import channel_problems, source_problems
from ittod.cli.status.wording import Facts
from ittod.client import Channel


class Grade(IntEnum):
    """The worst is first."""

    STALE = 0
    IMPAIRED = 1  # The books are fresh, but a line, a server or a standby is of no use now.
    NOTED = 2  # `ittod status` has something else to say of it.
    WELL = 3


@dataclass
class Health:
    grade: Grade
    facts: Facts  # as in the status, where a daemon has given one
    problems: list[str]  # the gravest first


def health_of(states: Iterable[Channel], statuses: list[Facts], configured: list[Facts]) -> list[Health]:
    """The worst come first. `states` are from a subscription, so they are more recent than the statuses."""
    found = [_health(state, [each for each in statuses if each["channel"] == state.channel]) for state in states]
    for each in unserved(configured, [*statuses, *(health.facts for health in found)]):
        facts = each | {"state": "missing", "stale": True, "seq": 0}
        found.append(Health(Grade.STALE, facts, ["no daemon serves it"]))
    return sorted(found, key=lambda health: (health.grade, health.facts["channel"]))


def _health(state: Channel, statuses: list[Facts]) -> Health:
    in_use, *standbys = sorted(statuses, key=lambda each: each["stale"]) or [{}]
    facts = msgspec.to_builtins(state) | in_use | {"state": state.state, "stale": state.stale, "reason": state.reason}
    faults = list(source_problems(facts))
    for standby in standbys:
        of_standby = [standby["reason"]] if standby["stale"] else source_problems(standby)
        faults += [f"At {standby['socket']}: {problem}" for problem in of_standby]
    if state.stale:
        return Health(Grade.STALE, facts, [state.reason, *faults])
    if faults:
        return Health(Grade.IMPAIRED, facts, faults)
    notes = list(channel_problems(facts))
    return Health(Grade.NOTED if notes else Grade.WELL, facts, notes)
