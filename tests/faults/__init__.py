"""The real daemon, against an exchange whose addresses are wrong in the ways that an operator meets."""
