"""Labels from a laboratory's tracks, and the fit that brings those into the frames and the clock of the camera."""
