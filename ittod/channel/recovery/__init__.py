"""Missing messages and new books. `plan.py` chooses an `Attempt`: a retransmission, a replay or a snapshot."""
