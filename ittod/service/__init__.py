"""Configuration, assembly, logging, metrics, recording and systemd."""
