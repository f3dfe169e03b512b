"""Every address of a channel, with its verdict and its own back-off."""
