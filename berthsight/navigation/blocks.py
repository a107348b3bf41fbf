"""The named blocks of the filter's state, and of its covariance.

The filter's frame does not turn, or is the chaser's own if the chaser does not report its motion.
"""

ATTITUDE = slice(0, 3)
"""The error of the rotation, about the frame's axes. It is folded into the rotation at once, so it stays zero."""
POSITION = slice(3, 6)
"""Of the middle of the mesh, from the chaser's centre of mass."""
SPIN = slice(6, 9)
"""In the body's axes."""
VELOCITY = slice(9, 12)
MASS_CENTRE = slice(12, 15)
"""From the middle of the mesh, in the body's axes."""
INERTIA = slice(15, 20)
"""Five weights: the tensor is the identity plus their sum over an orthonormal basis of traceless symmetric matrices."""
POSE_BIAS = slice(20, 26)
"""The part of a measured pose's error that lasts from frame to frame, in standard deviations."""
SIZE = POSE_BIAS.stop
"""With no hinges. Each adds its angle, which is NaN until it has been seen, and then its rate."""
HINGE_ANGLES, HINGE_RATES = slice(SIZE, None, 2), slice(SIZE + 1, None, 2)
