"""The daemon: its configuration, assembly, sockets, logs, metrics and systemd."""
