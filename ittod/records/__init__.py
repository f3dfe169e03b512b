"""The published records and their encodings. The daemon imports this module, so it loads none of them."""

DEFAULT_SOCKET = "/run/ittod/ittod.sock"
