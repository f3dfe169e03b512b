"""The commands that run the daemon, or act on it and its configuration."""
