"""A laboratory's truth: tracks of poses on their own clock, from files and bags."""
