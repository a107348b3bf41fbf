"""Landmarks: corners of the target's own surface, which say how it has moved whatever its mesh leaves out."""
