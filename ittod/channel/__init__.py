"""One channel's life: which source comes next, and whether its books can be trusted. No I/O and no clock."""
