"""State in, correction out. No I/O, no clock, no global state."""
