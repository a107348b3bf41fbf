"""Searching the rim of a fisheye's image, in the pinhole views that are turned towards it."""

import math
from collections.abc import Callable
from dataclasses import replace

import cv2
import numpy as np

from berthsight.geometry.camera import Camera
from berthsight.geometry.hinges import with_angles_of
from berthsight.geometry.pose import Pose
from berthsight.geometry.rim import RIM_RAD, RimView, off_axis_rad, view_towards, within_rim
from berthsight.numerics.arrays import Array
from berthsight.vision.measurement import Hints, Measurement, Reason

Look = Callable[[Camera, Array, Hints], Measurement]
"""A whole search of one image, by the camera that it is from."""

# A view whose own part has no step of so many grey levels, once smoothed, shows no target.
_LEAST_STEP = 4.0
# The views overlap the middle of the image by this much, so that no target falls between them.
_OVERLAP_RAD = math.radians(10)


def search_to_the_rim(
    look: Look, camera: Camera, views: tuple[RimView, ...], middle_m: Array, image: Array, hints: Hints
) -> Measurement:
    """The first pose that convinces, from the busiest part on, or else the likeliest.

    `middle_m` is the target's, in its body frame.
    """
    expected = hints.prior and view_towards(views, hints.prior.apply(middle_m))
    results: list[Measurement] = []

    def convinces(view: RimView | None, picture: Array) -> bool:
        if view is None:
            found = look(camera, picture, replace(hints, prior=None) if expected else hints)
            results.append(found)
            # On the rim, part of the target may have been out of this search's sight.
            on_rim = found.pose and off_axis_rad(found.pose.apply(middle_m)) > RIM_RAD
            return (found.valid or found.reason is Reason.AMBIGUOUS) and not on_rim
        if hints.region and not _region_in(view, hints.region):
            return False
        own = hints_for(view, replace(hints, prior=hints.prior if view is expected else None))
        found = from_view(view, look(view.camera, picture, own))
        if found.pose and off_axis_rad(found.pose.apply(middle_m)) < RIM_RAD - _OVERLAP_RAD:
            return False
        results.append(found)
        # Another view, which may see only part of the target, must not overrule this one's doubt.
        is_own = not found.pose or view_towards(views, found.pose.apply(middle_m)) is view
        return found.valid or (found.reason is Reason.AMBIGUOUS and is_own)

    if expected and convinces(expected, expected.seen_in(image)):
        return results[-1]
    pictures = {None: image} | {view: view.seen_in(image) for view in views if view is not expected}
    detail = {view: _detail(picture, view.own if view else within_rim(camera)) for view, picture in pictures.items()}
    for view in sorted(pictures, key=lambda view: -detail[view]):
        if (detail[view] or view is None) and convinces(view, pictures[view]):
            return results[-1]
    return max(reversed(results), key=lambda found: (found.valid, found.probability, found.reason != Reason.NO_TARGET))


def _detail(picture: Array, part: Array) -> float:
    steps = cv2.morphologyEx(cv2.GaussianBlur(picture, (0, 0), 2), cv2.MORPH_GRADIENT, np.ones((3, 3)))[part]
    return float(steps[steps >= _LEAST_STEP].sum())


def _region_in(view: RimView, region: tuple[int, int, int, int]) -> tuple[int, int, int, int] | None:
    """The box round its pixels that are in a region of the fisheye's; None if none of its own is."""
    within = view.places - np.array(region[:2])
    inside = ((within >= -1) & (within <= region[2:])).all(axis=2)
    if not (inside & view.own).any():
        return None
    left, top, width, height = cv2.boundingRect(inside.view(np.uint8))
    return left, top, width, height


def hints_for(view: RimView, hints: Hints) -> Hints:
    back = view.camera_from_view.inverse()
    prior, region = hints.prior and turned_pose(back, hints.prior), hints.region and _region_in(view, hints.region)
    return replace(hints, prior=prior, region=region, sun_camera=_turned(back, hints.sun_camera))


def from_view(view: RimView, found: Measurement) -> Measurement:
    """In the fisheye's own axes and pixels."""
    markers = tuple(replace(each, corners_px=view.in_frame(each.corners_px)) for each in found.markers)
    landmarks_px = None if found.landmarks_px is None else view.in_frame(found.landmarks_px)
    return replace(turned(view.camera_from_view, found), markers=markers, landmarks_px=landmarks_px)


def turned(turn: Pose, found: Measurement) -> Measurement:
    """In the axes of a camera that is turned about the same point. Its pixels are left as they are."""
    agreed = found.agreement
    return replace(
        found,
        pose=found.pose and turned_pose(turn, found.pose),
        covariance=None if found.covariance is None else turned_covariance(turn, found.covariance),
        rivals=tuple(replace(rival, pose=turned_pose(turn, rival.pose)) for rival in found.rivals),
        agreement=agreed
        and replace(
            agreed, bearing_camera=_turned(turn, agreed.bearing_camera), axis_camera=_turned(turn, agreed.axis_camera)
        ),
    )


def turned_pose(turn: Pose, pose: Pose) -> Pose:
    return with_angles_of(pose, turn @ pose)


def turned_covariance(turn: Pose, covariance: Array) -> Array:
    both = np.kron(np.eye(2), turn.rotation)
    return both @ covariance @ both.T


def _turned(turn: Pose, vector: Array | None) -> Array | None:
    return None if vector is None else turn.rotation @ vector
