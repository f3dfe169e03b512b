"""The tiers that run on seeds. docs/recovery.md says what each asserts."""

from tests.simulation.beyond import Beyond
from tests.simulation.healthy import Healthy
from tests.simulation.model import Model

TIERS = {"healthy": Healthy, "model": Model, "beyond": Beyond}


def run(seed, tier, tells=False):
    """With `tells`, it prints the seed's story, whether or not that ends well."""
    scenario = TIERS[tier](seed)
    try:
        scenario.run()
    finally:
        if tells:
            scenario.tell()
    return scenario
