"""Republishes the socket's records to NATS, as an ordinary subscriber."""
