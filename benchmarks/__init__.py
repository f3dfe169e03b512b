"""Speed and memory, measured on seeded synthetic workloads. docs/maintain/performance.md has the method."""
