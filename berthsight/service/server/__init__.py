"""The server: its ports, calls, sessions and metrics."""
