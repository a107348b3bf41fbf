"""When a track's edge points are drawn again, and for which view."""

import math

from berthsight.fitting.edges.fit import EdgeFit
from berthsight.fitting.edges.refinement import draw_to_fit, is_close, seeming_tolerance_m, shares_in_view
from berthsight.geometry.camera import Camera
from berthsight.geometry.hinges import HingedPose
from berthsight.geometry.pose import Pose
from berthsight.models.model import TargetModel
from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import brief
from berthsight.numerics.vectors import take_row, transform
from berthsight.tracking.track import Drawing, Moment, Track, carried

# Points are stale once the camera has moved, as the target sees it, by this share of its distance from them; or once a
# hinge, or the camera if the target overflows the frame, has turned by the angle. Points that last longer let a track
# slip where a long craft is seen end on.
_STALE_SHARE, _STALE_RAD = 0.065, 0.08
# Points are drawn for a view to come, so that they serve on both sides of the one they are exact for: by this share of
# the way to stale, but no more seconds ahead than a rate can be trusted for.
_STALENESS_AHEAD, _MOST_AHEAD_S = 0.85, 3.0
# A tolerance that is not stated moves by this share towards what each drawing's last frame shows. It does not fall
# while it is more pixels than can be measured, and is forgotten once it is next to none.
_SEEMING_GAIN, _MEASURABLE_PX, _NEGLIGIBLE_PX = 0.5, 4.0, 0.3


def drawing_for(
    model: TargetModel, camera: Camera, held: Drawing | None, pose: Pose, seeming_m: float
) -> Drawing | None:
    """The one held, if it still serves. None if too little of the target is in view."""
    return (
        held if held and _staleness(held, held.edges.pose, pose) <= 1 else _drawn(model, camera, pose, pose, seeming_m)
    )


def drawn_ahead(model: TargetModel, track: Track, now: Moment, span_s: float, fit: EdgeFit | None) -> Track:
    """With the drawing that the next frame will want, if it comes after that span and is as foreseen."""
    if not ((held := track.drawing) and now.forecast):
        return track
    pose = carried(model, track.pose, now.forecast, span_s)
    if _staleness(held, held.edges.pose, pose) < _STALENESS_AHEAD + 0.1:
        return track
    a_second = _staleness(held, track.pose, pose) / span_s
    view = carried(model, pose, now.forecast, min(_STALENESS_AHEAD / (a_second + 1e-9), _MOST_AHEAD_S))
    seeming_m = track.seeming_m
    if fit and model.tolerances_m is None:
        seeming_m += _SEEMING_GAIN * (seeming_tolerance_m(model, now.pyramid, held.edges, fit, held.close) - seeming_m)
        seeming_m = max(seeming_m, track.seeming_m) if held.edges.tolerance_px > _MEASURABLE_PX else seeming_m
        seeming_m *= seeming_m * now.pyramid.camera.fx > _NEGLIGIBLE_PX * track.pose.range_m
    drawing = _drawn(model, now.pyramid.camera, view if a_second * span_s < 1 else pose, pose, seeming_m)
    return track._replace(drawing=drawing, seeming_m=seeming_m)


def _drawn(model: TargetModel, camera: Camera, view: Pose, pose: Pose, seeming_m: float) -> Drawing | None:
    edges, (framed, in_view) = draw_to_fit(model, camera, view, seeming_m), shares_in_view(model, camera, pose)
    return Drawing(edges, is_close(model, camera, pose, in_view), in_view, framed) if edges else None


def _staleness(drawing: Drawing, one: Pose, other: Pose) -> float:
    """How far the view has moved from one pose to the other; past 1, points drawn for the first are stale."""
    moved, turned = _moved(drawing.edges.points, one.rotation, one.translation, other.rotation, other.translation)
    turned = turned if drawing.close else 0.0
    if isinstance(one, HingedPose) and isinstance(other, HingedPose):
        turned = max(turned, *map(abs, (one.angles_rad - other.angles_rad).tolist()))
    return max(moved / _STALE_SHARE, turned / _STALE_RAD)


@brief
def _moved(points: Array, old_rotation: Array, old: Array, rotation: Array, new: Array) -> tuple[float, float]:
    """The camera's shift in the body frame over its distance from the points, and the turn of its axis."""
    count = min(len(points), 16)
    distance = moved = along = facing = 0.0
    for i in range(count):
        x, y, z = transform(rotation, new, take_row(points, i))
        distance += math.sqrt(x * x + y * y + z * z) / count
    for axis in range(3):
        step = 0.0
        for row in range(3):
            step += rotation[row, axis] * new[row] - old_rotation[row, axis] * old[row]
        moved, along = moved + step * step, along + step * rotation[2, axis]
        facing += rotation[2, axis] * old_rotation[2, axis]
    # Moving along the line of sight changes the outline little.
    return math.sqrt(max(moved - 0.8 * along * along, 0.0)) / distance, math.sqrt(max(2 - 2 * facing, 0.0))
