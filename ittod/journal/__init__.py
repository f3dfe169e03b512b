"""What the daemon stores: the formats of journals and checkpoints, their writers, and their retention."""
