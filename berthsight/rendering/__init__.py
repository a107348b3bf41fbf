"""The synthetic camera."""
