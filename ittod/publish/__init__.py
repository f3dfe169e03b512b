"""Subscriptions and the socket server."""
