"""Fuzzing of every parser. `make fuzz` is guided by coverage, and `make test` tries a few seeded inputs."""
