"""Why a good picture does not fit: found by changing the camera or the target, and seeing what fits better."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from berthsight.evaluation.explanation.picture_faults import has_ground, lit_pixels
from berthsight.evaluation.explanation.remedy import Remedy
from berthsight.evaluation.misfit_parts import misfit_parts
from berthsight.fitting.edges.fit import EdgeFit
from berthsight.fitting.edges.refinement import draw_edges, is_close, polish, seeming_tolerance_m, seems_exact
from berthsight.fitting.pyramid import Pyramid
from berthsight.geometry.camera import Camera
from berthsight.geometry.hinges import Leaf
from berthsight.geometry.pose import Pose
from berthsight.geometry.raster import rasterise
from berthsight.geometry.rotations import turn_from_z
from berthsight.geometry.window import window_on
from berthsight.models.appendages import fixed_appendages, without_appendages
from berthsight.models.model import TargetModel
from berthsight.numerics.arrays import Array
from berthsight.vision.estimator import Estimator
from berthsight.vision.measurement import Hints, Measurement, Reason
from berthsight.vision.resampling import resample
from berthsight.vision.search.hypotheses import FINE, MIDDLE, Hypotheses, Sight, improve

# A search is tried at these multiples of the focal length, and its pose is then followed in steps of this factor.
_FOCAL_FACTORS, _FOCAL_STEP, _MOST_FOCAL_STEPS = (3.0, 0.4), 1.15, 8
# A focal length is blamed only if one that differs by this factor fits better. Perspective says no more than that.
_LEAST_FOCAL_FACTOR = 1.25
# A change is a cure if it raises the edges' support by this factor, and makes the mesh seem exact.
_CURE_GAIN = 1.25
# A guess has the craft's shape if it overlaps the lit pixels by this much. Another craft's mesh seldom reaches 0.7.
_ALIKE_OVERLAP, _OVERLAP_PX, _OVERLAP_MARGIN = 0.72, 120, 0.4
# A guess of a craft that is partly in shadow still holds this share of what is lit.
_HELD_SHARE = 0.8
# A bus that is fitted alone is believed with this share of the support of an exact mesh.
_BUS_SHARE = 0.7
# This share of a guess's edges in shadow is too much for edges alone.
_SHADOWED_SHARE = 0.3
_WING_TURNS_RAD = np.radians(np.arange(0, 360, 15))
_SEQUENCE = (
    "The target looks alike in several poses from here. Track the frames, give --prior or --region, or declare the "
    "symmetry in a target file if it does not matter."
)


@dataclass(frozen=True, eq=False)
class Trial:
    """A pose, fitted precisely to a frame under some camera."""

    model: TargetModel
    pyramid: Pyramid
    start: Pose

    @cached_property
    def fit(self) -> EdgeFit | None:
        pose, fit = self.start, None
        for _ in range(2):
            if edges := draw_edges(self.model, self.pyramid.camera, pose):
                pose = (fit := polish(self.model, self.pyramid, edges, pose)).pose
        return fit if fit and fit.determined else None

    @property
    def support(self) -> float:
        return self.fit.summary.seen_support if self.fit else 0.0

    @property
    def is_exact(self) -> bool:
        return self.fit is not None and seems_exact(self.model, self.fit, self.close)

    @property
    def close(self) -> bool:
        return is_close(self.model, self.pyramid.camera, self.start)

    def refocused(self, factor: float) -> Trial:
        """The target keeps its pixel, its size and its attitude to the line of sight."""
        pose, middle = self.fit.pose if self.fit else self.start, self.model.mesh.centre
        before = pose.apply(middle)
        after = before * (1, 1, factor)
        rotation = turn_from_z(after) @ turn_from_z(before).T @ pose.rotation
        pyramid = Pyramid(self.pyramid[0].image, _longer(self.pyramid.camera, factor))
        return Trial(self.model, pyramid, Pose(rotation, after - rotation @ middle))


def cures(estimator: Estimator, pyramid: Pyramid, guesses: list[Pose], best: Trial | None) -> Iterator[Remedy]:
    """Changes under which the frame fits. Each is sought only when it is asked for, since most need a search."""
    to_beat = _CURE_GAIN * best.support if best else 0.0
    if best:
        yield from _focal_length(estimator, best, to_beat)
        yield from _hinges(estimator.model, pyramid, guesses)
    for factor in _FOCAL_FACTORS:
        if found := _searched(estimator, pyramid[0].image, _longer(pyramid.camera, factor)):
            yield from _focal_length(estimator, found, to_beat)
    # A mask is drawn on the frames as they come, and so goes with them.
    mirror = pyramid.camera.masked(pyramid.mask and pyramid.mask.shown[:, ::-1])
    found = _searched(estimator, pyramid[0].image[:, ::-1], mirror)
    if found and found.is_exact and found.support > to_beat:
        yield Remedy(
            "flipped", "The frame is valid when it is mirrored. Check the driver, or the simulator's read-out."
        )


def _longer(camera: Camera, factor: float) -> Camera:
    fx, fy = np.clip((factor * camera.fx, factor * camera.fy), 1, 1e7).tolist()
    return replace(camera, fx=fx, fy=fy)


def _searched(estimator: Estimator, image: Array, camera: Camera) -> Trial | None:
    found = replace(estimator, camera=camera).estimate(image := np.ascontiguousarray(image))
    return Trial(estimator.model, Pyramid(image, camera), found.pose) if found.valid and found.pose else None


def _focal_length(estimator: Estimator, start: Trial, to_beat: float) -> Iterator[Remedy]:
    tried, camera = [start], estimator.camera
    for step in (_FOCAL_STEP, 1 / _FOCAL_STEP):
        trial = start
        for _ in range(_MOST_FOCAL_STEPS):
            tried.append(trial := trial.refocused(step))
            if trial.support < 0.8 * max(each.support for each in tried):
                break
    best = max(tried, key=lambda each: each.support)
    focal_px = best.pyramid.camera.fx
    differs = abs(math.log(focal_px / camera.fx)) > math.log(_LEAST_FOCAL_FACTOR)
    if not (best.fit and best.is_exact and best.support > to_beat and differs):
        return
    if replace(estimator, camera=best.pyramid.camera).estimate(best.pyramid[0].image, Hints(best.fit.pose)).valid:
        message = (
            f"The frame is valid at a focal length of about {focal_px:.0f} px, not {camera.fx:.0f}. Check that "
            "the calibration is this camera's, in pixels, and of frames of this size."
        )
        yield Remedy("focal_length", message, focal_px)


def _hinges(model: TargetModel, pyramid: Pyramid, guesses: list[Pose]) -> Iterator[Remedy]:
    """A rigid fit follows the wings, so the bus is tried alone at every turn about each."""
    if not (parts := model.derived(fixed_appendages)):
        return
    bus, sight = model.derived(without_appendages), Sight(pyramid)
    turns = [Leaf(part.axes[0], part.middle_m, np.empty(0)).turn(turn) for part in parts for turn in _WING_TURNS_RAD]
    starts = Hypotheses.of([Pose(pose.rotation, pose.translation) @ turn for pose in guesses for turn in turns])
    found = improve(bus, sight, improve(bus, sight, starts, MIDDLE).best(bus, 8, 0.1), FINE).best(bus, 4, 0.08)
    best = max((Trial(bus, pyramid, pose) for pose in found.poses()), key=lambda each: each.support, default=None)
    if best and best.fit and best.support > _BUS_SHARE * model.calibration.true_mesh_support[int(best.close)]:
        findings = misfit_parts(model, [(pyramid[0].image, pyramid.camera, best.fit.pose)], fewest=1)
        for finding in sorted(findings, key=lambda each: each.value is None):
            yield Remedy("hinge", finding.message, finding.value)


def likeliest_cause(
    model: TargetModel, best: Trial | None, guesses: list[Pose], pyramid: Pyramid, found: Measurement
) -> Iterator[Remedy]:
    """Where no change cures the frame: at least one thing to try, by how the best guess falls short."""
    lit = lit_pixels(pyramid[0].image)
    if ground := has_ground(lit):
        yield _network(model, "The background is bright, and its edges compete with the target's.")
    if best and (fit := best.fit):
        overlap, held = max(_overlap(model, pyramid.camera, lit, pose) for pose in guesses)
        alike, within = not ground and overlap > _ALIKE_OVERLAP, ground or held > _HELD_SHARE
        if found.reason is Reason.AMBIGUOUS and best.is_exact and within:
            yield Remedy("sequence", _SEQUENCE)
        if ground:
            yield Remedy("mask", "If a part of the chaser is in the picture, black it out with --mask.")
        elif within and fit.summary.unseen > _SHADOWED_SHARE:
            yield _network(model, f"{fit.summary.unseen:.0%} of the best pose's edges are dark, as in shadow.")
            yield Remedy("mask", "If a dark part of the chaser hides those edges, black it out with --mask.")
        elif alike and not best.is_exact and (edges := draw_edges(model, pyramid.camera, fit.pose)):
            metres = seeming_tolerance_m(model, pyramid, edges, fit, best.close) or None
            cure = (
                f"--tolerance {metres:.2g} or more" if metres else "a --tolerance of a hundredth of its length or more"
            )
            message = f"The best pose has the craft's shape, but not its edges. Mend the mesh, or retrain with {cure}."
            yield Remedy("tolerance", message, metres)
        elif alike and found.reason is not Reason.AMBIGUOUS:
            yield Remedy("sequence", "The pose fits, but this view says too little. Track the frames, or give --prior.")
    yield Remedy("model", "Check that the target is in view, and that the model is of the whole of this craft.")


def _network(model: TargetModel, cause: str) -> Remedy:
    cure = "Train the network on such pictures (--backgrounds)" if model.network else "Retrain with --network"
    return Remedy("network", f"{cause} {cure}, or give --region or --prior.")


def _overlap(model: TargetModel, camera: Camera, lit: Array, pose: Pose) -> tuple[float, float]:
    """Of a pose's silhouette and the lit pixels round it: their intersection over their union, and over the lit."""
    mesh = model.linkage.mesh_of(pose)
    if (window := window_on(mesh, camera, pose, _OVERLAP_PX, _OVERLAP_MARGIN)) is None:
        return 0.0, 0.0
    seen = resample(Pyramid(255 * lit.view(np.uint8), camera).at(window.fx / camera.fx), window) > 127
    drawn = rasterise(mesh, window, pose).mask
    both = float((seen & drawn).sum())
    return both / max((seen | drawn).sum(), 1), both / max(seen.sum(), 1)
