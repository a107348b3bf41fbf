"""What both ends of a call agree on: its messages, their limits, and their conversion to dataclasses."""
