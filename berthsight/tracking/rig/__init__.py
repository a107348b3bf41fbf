"""Several sensors on one target: each is followed by itself, and those that agree are fitted together."""
