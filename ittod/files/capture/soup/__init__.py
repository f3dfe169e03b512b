"""From a capture's TCP segments to the messages and snapshots that Soup servers sent."""
