"""Rule 2: whether a server, a snapshot or a journal has the day's stream. Also the audit, and `expect`."""
