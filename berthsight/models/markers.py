"""The families of markers, which are OpenCV's dictionaries, and the checks on a target's markers."""

from collections.abc import Sequence
from functools import cache

import cv2
import numpy as np

from berthsight.errors import InputError
from berthsight.models.target import Marker
from berthsight.numerics.arrays import Array

MARKER_FAMILIES = (
    *(f"apriltag_{code}" for code in ("16h5", "25h9", "36h10", "36h11")),
    *(f"aruco_{bits}x{bits}_{count}" for bits in (4, 5, 6, 7) for count in (50, 100, 250, 1000)),
    "aruco_original",
    "aruco_mip_36h12",
)


@cache
def dictionary_of(family: str) -> cv2.aruco.Dictionary:
    name = family.upper() if family in ("aruco_original", "aruco_mip_36h12") else family.removeprefix("aruco_").upper()
    return cv2.aruco.getPredefinedDictionary(getattr(cv2.aruco, f"DICT_{name}"))


def marker_cells(marker: Marker) -> Array:
    """(n, n) bool, true for white, with the top row first. It spans `side_m`, so it has no white margin."""
    dictionary = dictionary_of(marker.family)
    return np.asarray(cv2.aruco.generateImageMarker(dictionary, marker.id, dictionary.markerSize + 2)) > 0


def check_markers(markers: Sequence[Marker]) -> None:
    for index, marker in enumerate(markers):
        which = f"the marker {marker.family} {marker.id}"
        if marker.family not in MARKER_FAMILIES:
            raise InputError(f"{marker.family!r} is no family of markers; use one of {', '.join(MARKER_FAMILIES)}")
        if not 0 <= marker.id < (count := len(dictionary_of(marker.family).bytesList)):
            raise InputError(f"{which} does not exist; that family's ids run from 0 to {count - 1}")
        if not 0 < marker.side_m < np.inf:
            raise InputError(f"the side of {which} must be a length above 0, not {marker.side_m:g}")
        vectors = marker.position_m, marker.axis, marker.up
        if not all(np.shape(each) == (3,) and np.isfinite(each).all() for each in vectors):
            raise InputError(f"the position, axis and up of {which} must each be three finite numbers")
        if not np.allclose(
            [marker.axis @ marker.axis, marker.up @ marker.up, marker.axis @ marker.up], [1, 1, 0], atol=1e-6
        ):
            raise InputError(f"the axis and up of {which} must be unit vectors, square to each other")
        if any((other.family, other.id) == (marker.family, marker.id) for other in markers[:index]):
            raise InputError(f"{which} is on the target twice, so no camera could tell which it saw")
