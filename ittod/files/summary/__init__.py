"""What `ittod info` and `Day.info` say of a recording."""
