"""Frames in, measurements out. No I/O, no clock, no global state."""
