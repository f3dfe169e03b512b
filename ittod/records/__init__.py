"""The published records and their encodings."""

DEFAULT_SOCKET = "/run/ittod/ittod.sock"
