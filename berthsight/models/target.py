"""What a user says of a target: its shape, its ports, and the symmetries that do not matter."""

from dataclasses import dataclass

import numpy as np

from berthsight.geometry.hinges import Hinge
from berthsight.geometry.mesh import Mesh
from berthsight.numerics.arrays import Array

# A mesh that is further off than this share of its radius is of another craft.
MOST_TOLERANCE_RADII = 0.1


@dataclass(frozen=True, eq=False)
class Port:
    """A berthing port, in the body frame."""

    name: str
    position_m: Array
    """(3,) the point of contact."""
    axis: Array
    """(3,) unit vector out of the port, towards the chaser."""
    up: Array
    """(3,) unit vector square to `axis`, which fixes the roll."""


@dataclass(frozen=True, eq=False)
class Marker:
    """A square AprilTag or ArUco marker, in the body frame."""

    family: str
    """One of `MARKER_FAMILIES`, such as "apriltag_36h11" or "aruco_4x4_50"."""
    id: int
    side_m: float
    """Of the black square."""
    position_m: Array
    """(3,) its middle."""
    axis: Array
    """(3,) unit vector out of its face."""
    up: Array
    """(3,) unit vector square to `axis`, towards the top of the picture that OpenCV draws."""

    @property
    def corners_m(self) -> Array:
        """(4, 3) of the black square, clockwise from the top left of its picture."""
        right = np.cross(self.up, self.axis)
        return self.position_m + self.side_m / 2 * np.array([[-1, 1], [1, 1], [1, -1], [-1, -1]]) @ [right, self.up]


@dataclass(frozen=True, eq=False)
class Symmetry:
    """Turns about a line in the body frame that leave the target looking the same, or nearly."""

    axis: Array
    """(3,) unit vector."""
    point_m: Array
    """(3,) a point on the line."""
    order: int
    """The number of equal positions in a whole turn; 0 for any angle."""
    overlap: float = 1.0
    """The share of the surface that the turn lays onto the surface."""
    exact: bool = True


@dataclass(frozen=True, eq=False)
class Target:
    """What the trainer starts from."""

    name: str
    mesh: Mesh
    ports: tuple[Port, ...] = ()
    ignored_symmetries: tuple[Symmetry, ...] = ()
    """Poses that differ by one of these count as the same answer."""
    hinges: tuple[Hinge, ...] = ()
    """The free ones."""
    tolerances_m: Array | None = None
    """(faces,) float32 standard deviations of the mesh's error, with 0 for exact; None if none was stated."""
    markers: tuple[Marker, ...] = ()
