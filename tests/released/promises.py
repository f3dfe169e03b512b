"""What a release promised, as facts about subjects, and the rule for comparing them with today's.

A fact is a short sentence about a subject, such as `default 10` about `ittod export --depth`. Every released fact must
still hold. New subjects and facts are welcome, unless they ask more of a program that knows only the release.
"""

from collections import defaultdict
from pathlib import Path

PROMISED = Path(__file__).with_name("promised")

# A released subject may lose a fact that starts like this, and may not gain one.
_DEMANDS = ("requires ", "may be ")


def new_facts():
    return defaultdict(set)


def broken(released, present):
    """Each way in which `present` breaks a program written against `released`."""
    problems = []
    for subject, facts in released.items():
        if subject not in present:
            problems.append(f"{subject} is gone")
            continue
        lost = [fact for fact in facts - present[subject] if not fact.startswith(_DEMANDS)]
        gained = [fact for fact in present[subject] - facts if fact.startswith(_DEMANDS)]
        problems += [f"{subject} no longer: {fact}" for fact in sorted(lost)]
        problems += [f"{subject} now: {fact}" for fact in sorted(gained)]
    return problems


def load(path):
    facts = {}
    for line in path.read_text().splitlines():
        subject, _, listed = line.partition(" :: ")
        facts[subject] = set(listed.split("; "))
    return facts


def save(path, facts):
    path.write_text("".join(f"{subject} :: {'; '.join(sorted(facts[subject]))}\n" for subject in sorted(facts)))


def check(topic, present):
    """Holds `present` to every release's file on that topic."""
    files = sorted(PROMISED.glob(f"*/{topic}.txt"))
    assert files, f"no release has promised anything about {topic}"
    for path in files:
        problems = broken(load(path), present)
        assert not problems, f"release {path.parent.name} is broken:\n" + "\n".join(problems)
