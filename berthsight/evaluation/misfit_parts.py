"""Naming a large flat part that is not where the CAD has it, from frames in which the bus's pose is known."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from berthsight.evaluation.diagnosis import Finding
from berthsight.fitting.edges.fit import fit_edges, fit_pass
from berthsight.fitting.edges.refinement import draw_edges
from berthsight.fitting.pyramid import Pyramid
from berthsight.geometry.camera import Camera
from berthsight.geometry.edge_sampling import CREASE, KIND, RIDGE
from berthsight.geometry.hinges import Leaf, body_points
from berthsight.geometry.pose import Pose
from berthsight.models.appendages import Appendage, fixed_appendages, off_appendages
from berthsight.models.model import TargetModel
from berthsight.numerics.arrays import Array
from berthsight.vision.verification.angles import with_angles

_FEWEST_FRAMES = 3
# A flat part looks alike at half a turn, so these are all its angles. The first is the CAD's.
_TURNS_RAD = np.radians([0, *range(-90, 0, 3), *range(3, 90, 3)])
_SETTLE = np.array([fit_pass(1, 4, 300, (1.5, 0.8), 4)])
_STILL = np.array([fit_pass(1, 4, 200, (1.0, 1.0), 0)])
# Frames are judged with the target this long, on parts that show this many points.
_LENGTH_PX, _FEWEST_POINTS = 300, 12
# In a shorter target, a part's edges lie so near to others that some wrong angle always fits them better.
_SHORTEST_PX = 80
# A frame counts if its bus has this much support. A part that fits has this share of the bus's.
_BUS_SUPPORT, _FITTING_SHARE = 0.2, 0.6
# A part is turned if another angle gives it this many times the support, and absent if no angle gives it this share.
_TURNED_GAIN, _ABSENT_SHARE = 1.4, 0.4
# A part that faces the camera by a smaller cosine is a sliver. It has little support even when it is there, and may
# have more a few degrees off.
_EDGE_ON = 0.25
# Frames whose best angles are this near agree on one.
_AGREED_RAD = math.radians(7)


@dataclass(frozen=True, eq=False)
class _Sighting:
    bus_support: float
    supports: Array
    """The part's, at each of the turns."""
    facing: float
    """The cosine between its normal in the CAD and the line of sight."""


def misfit_parts(
    model: TargetModel, frames: Iterable[tuple[Array, Camera, Pose]], fewest: int = _FEWEST_FRAMES
) -> Iterator[Finding]:
    """Each frame is an image, its camera, and its label or else a valid pose."""
    sightings: dict[Appendage, list[_Sighting]] = {each: [] for each in model.derived(fixed_appendages)}
    for image, camera, pose in frames:
        for part, sighting in _sightings(model, Pyramid(image, camera), pose):
            sightings[part].append(sighting)
    for part, seen in sightings.items():
        if len(seen) >= fewest and (finding := _finding(part, seen)):
            yield finding


def _sightings(model: TargetModel, pyramid: Pyramid, pose: Pose) -> Iterator[tuple[Appendage, _Sighting]]:
    pose = with_angles(model, pyramid, pose)
    if (edges := draw_edges(model, pyramid.camera, pose)) is None or edges.size_px < _SHORTEST_PX:
        return
    level, stored = pyramid.at(_LENGTH_PX / edges.size_px), edges.points[:, :3]
    points = np.ascontiguousarray(body_points(edges.points, pose)[:, :8])
    bus = fit_edges(points[off_appendages(model, stored)], pose, level, _SETTLE)
    for part in model.derived(fixed_appendages) if bus.summary.support > _BUS_SUPPORT else ():
        own = points[part.holds(stored)]
        # A ridge is both sides of a sheet that is seen edge-on, and no longer so once it has turned.
        if len(own) >= _FEWEST_POINTS and (own[:, KIND] == RIDGE).mean() < 0.5:
            own[:, KIND] = CREASE
            line = Leaf(part.axes[0], part.middle_m, np.empty(0))
            fits = [fit_edges(own, bus.pose @ line.turn(turn), level, _STILL) for turn in _TURNS_RAD]
            sight = pose.inverse().translation - part.middle_m
            facing = abs(part.axes[2] @ sight) / math.hypot(*sight)
            yield part, _Sighting(bus.summary.support, np.array([fit.summary.support for fit in fits]), facing)


def _finding(part: Appendage, seen: list[_Sighting]) -> Finding | None:
    shares = np.array([each.supports / each.bus_support for each in seen])
    stored, best = float(np.median(shares[:, 0])), float(np.median(shares.max(axis=1)))
    out, across, _ = 2 * part.half_sides_m
    side = abs(part.axes[0]).argmax()
    name = (
        f"The wing or panel on the {'+' if part.axes[0, side] > 0 else '-'}{'xyz'[side]} side, about {out:.2g} by "
        f"{across:.2g} m round {_vector(part.middle_m)}, does not fit the frames as the bus does"
    )
    sliver = np.median([each.facing for each in seen]) < _EDGE_ON
    if best < _ABSENT_SHARE:
        cure = "If it is missing or was never deployed, leave it out of a target file, or stow it there, and retrain."
        return None if sliver else Finding("misfit_part", f"{name}, at any angle. {cure}")
    if stored > _FITTING_SHARE and best < _TURNED_GAIN * stored:
        return None
    turn = float(_TURNS_RAD[shares.mean(axis=0).argmax()])
    gaps = [abs(math.remainder(each - turn, math.pi)) for each in _TURNS_RAD[shares.argmax(axis=1)]]
    steady = np.median(gaps) < _AGREED_RAD
    if best < _TURNED_GAIN * stored or (steady and abs(turn) <= (_AGREED_RAD if sliver else 0)):
        return None
    reach = abs(part.axes).T @ part.half_sides_m
    message = (
        f"{name}: it seems turned {f'by {math.degrees(turn):.0f} degrees' if steady else 'by differing angles'}. Free "
        f'it in a target file, and retrain: [[hinge]] with name = "wing", range_deg = [-180, 180], axis = '
        f"{_vector(part.axes[0])}, point_m = {_vector(part.middle_m)} and boxes_m = "
        f"[[{_vector(part.middle_m - reach)}, {_vector(part.middle_m + reach)}]], checked against the CAD."
    )
    return Finding("misfit_part", message, math.degrees(turn) if steady else None)


def _vector(values: Array) -> str:
    return str([round(value, 2) + 0.0 for value in values.tolist()])
