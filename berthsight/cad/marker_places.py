"""Whether a target's markers are where a marker can be."""

import logging
from pathlib import Path

from berthsight.errors import InputError
from berthsight.geometry.nearest_faces import face_distances
from berthsight.models.markers import check_markers
from berthsight.models.target import Target

# A marker may stand on a bracket that the mesh lacks, but hardly on one longer than this many of its own sides.
_LONGEST_BRACKET_SIDES = 3.0

_log = logging.getLogger(__name__)


def check_marker_places(path: Path, target: Target) -> None:
    """A marker is taken to be fixed to the face that is nearest to it, whichever table declared it."""
    try:
        check_markers(target.markers)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    for marker in target.markers:
        which = f"{path}: the marker {marker.family} {marker.id}"
        if marker.side_m > 2 * target.mesh.radius:
            raise InputError(
                f"{which} is {marker.side_m:g} m wide, on a target {2 * target.mesh.radius:.3g} m across; its side_m "
                "is in metres, whatever the mesh's unit"
            )
        distances = face_distances(target.mesh, marker.position_m)
        face = int(distances.argmin())
        for hinge in target.hinges:
            if any(face in leaf.faces for leaf in hinge.leaves):
                raise InputError(
                    f"{which} is on the free hinge {hinge.name!r}; a marker must be fixed to the bus, so fix the hinge "
                    "at an angle_deg with no range_deg, or leave the marker out"
                )
        if distances[face] > _LONGEST_BRACKET_SIDES * marker.side_m:
            _log.warning(
                "%s is %.3g m from the mesh; its position_m is in metres, and a hinge with nodes turns it only if it "
                "is declared in one of those parts",
                *(which, distances[face]),
            )
