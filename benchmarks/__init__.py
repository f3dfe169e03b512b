"""Speed and memory, measured on seeded synthetic workloads. docs/performance.md has the method."""
