"""A seeded market that speaks any feed."""
