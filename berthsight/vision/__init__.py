"""One frame in, one measurement out. No I/O, no clock, no global state."""
