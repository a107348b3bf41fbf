"""Measurements in, state out. No I/O, no clock, no global state."""
