"""Every address of a channel: what it has shown, its verdict, and when it may next be tried."""
