"""Fitting one pose on points drawn afresh from the mesh, which is right at any range."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from berthsight.fitting.edges.directional_support import least_support
from berthsight.fitting.edges.fit import EdgeFit, fit_edges, fit_pass
from berthsight.fitting.edges.sharpness import Blur
from berthsight.fitting.edges.tolerance import NO_OFFSETS, TOLERANCE_PX, fitting_scale, offsets_of, usual_tolerance_m
from berthsight.fitting.pyramid import Level, Pyramid
from berthsight.geometry.camera import Camera
from berthsight.geometry.edges import edge_prominence, visible_part_points
from berthsight.geometry.pose import Pose
from berthsight.geometry.sphere import nearest_node
from berthsight.geometry.window import window_on
from berthsight.models.model import TargetModel
from berthsight.numerics.arrays import Array

# The mesh is drawn no larger than this to find its visible edges. The points themselves are exact.
_DRAWING_PX = 320
# Most edges are far shorter than the spacing of the points, so only one in this many pixels of them is looked at.
_SAMPLED_PX = 2.5
# A target that is further than this many radii, and mostly in the frame, is served by the stored views.
_CLOSE_RADII, _WHOLE_SHARE = 2.2, 0.6
# The most that a mesh's errors are taken to exceed the fit's window by.
_WIDEST_SPREAD = 4.0
# In a whole frame, an exact mesh keeps at least this share of the support that it has in a smaller one.
_EXACT_KEPT = 0.75
_APPROACH = np.array([fit_pass(1, 4, 300, (1.5, 0.8), 3)])
_PRECISE = np.array([*_APPROACH, fit_pass(1, 3, 900, (0.9, 0.4), 6, precise=True)])
# Every motion of a valid pose has at least this share of the fit's overall support.
_EVEN_SHARE = 0.16
# At close range there is no whole outline for verification to judge by, so it also has this much, which chance does not
# give: at full size, and at the rough size, where nearly right edges match too.
_CLOSE_SUPPORT, _CLOSE_ROUGH_SUPPORT = 0.075, 0.16
# With fewer lines than this in the light, chance gives more, and those figures rise to match.
_ENOUGH_LINES = 250
# A mesh with no stated tolerance may be only roughly true. It gets a second chance with the target this many pixels
# long, and at half size at most.
_ROUGH_PX = 220
_ROUGH = np.array([fit_pass(1, 4, 400, (1.2, 0.7), 4, precise=True)])
# A hinged target is magnified until its bus has this share of the usual length, but no more than this.
_BUS_SHARE, _MOST_MAGNIFICATION = 0.5, 2.0


@dataclass(frozen=True, eq=False)
class DrawnEdges:
    points: Array
    """As `visible_part_points` gives them."""
    pose: Pose
    size_px: float
    """The longer side of the part of the target that is in view."""
    tolerance_px: float = 0.0
    """By how much the mesh may err in the frame."""
    offsets: Array = field(default_factory=lambda: NO_OFFSETS)

    def blurred(self, blur: Blur, pyramid: Pyramid, pose: Pose) -> "DrawnEdges":
        """With less weight for the points whose edges are blurred in the level that they are fitted in."""
        if not any(blur):
            return self
        shrunk = (self.level_in(pyramid).scale / pyramid.finest.scale) ** 2
        return replace(self, points=Blur(*(shrunk * each for each in blur)).weighed(self.points, pose))

    def level_in(self, pyramid: Pyramid) -> Level:
        """The finest in which the mesh is near enough to the image's edges."""
        level = pyramid.at(fitting_scale(self.tolerance_px, self.size_px)) if self.tolerance_px else pyramid.finest
        return level if level.scale < pyramid.finest.scale else pyramid.finest


def draw_to_fit(model: TargetModel, camera: Camera, pose: Pose, seeming_m: float = 0.0) -> DrawnEdges | None:
    """`draw_edges`, with the mesh's tolerance: as stated, or else as it seems to be."""
    edges, tolerance_m = draw_edges(model, camera, pose), usual_tolerance_m(model, seeming_m)
    return edges and with_tolerance(model, camera, edges, tolerance_m)


def with_tolerance(model: TargetModel, camera: Camera, edges: DrawnEdges, tolerance_m: float) -> DrawnEdges:
    if not (tolerance_m or (model.tolerances_m is not None and model.tolerances_m.any())):
        return edges
    tolerance_px = tolerance_m / _metres_a_pixel(camera, edges)
    return replace(edges, tolerance_px=tolerance_px, offsets=offsets_of(model, edges.points, edges.pose, tolerance_m))


def seems_exact(model: TargetModel, fit: EdgeFit, close: bool) -> bool:
    return bool(fit.summary.seen_support >= model.calibration.true_mesh_support[int(close)])


def seeming_tolerance_m(model: TargetModel, pyramid: Pyramid, edges: DrawnEdges, fit: EdgeFit, close: bool) -> float:
    """How far a mesh with no stated tolerance seems to err, from how small the image must be for it to find support.

    It is 0 if the mesh may be exact, and too low once the mesh errs by more than a hundredth of the target's length.
    """
    if model.tolerances_m is not None or (not edges.tolerance_px and seems_exact(model, fit, close)):
        return 0.0
    last = pyramid.index_for(min(fitting_scale(math.inf, edges.size_px), 0.5))
    levels = [pyramid.finest, *(pyramid[index] for index in sorted({*range(2, last, 2), last}))]
    fits = [fit_edges(edges.points, fit.pose, level, _PRECISE) for level in levels]
    best = np.maximum.accumulate([each.summary.seen_support for each in fits])
    if seems_exact(model, fits[0], close) or not best[0] < _EXACT_KEPT * best[-1]:
        return 0.0
    shrink = np.interp(_EXACT_KEPT * best[-1], best, [levels[0].scale / level.scale for level in levels])
    return TOLERANCE_PX * math.sqrt(shrink**2 - 1) * _metres_a_pixel(pyramid.camera, edges)


def _metres_a_pixel(camera: Camera, edges: DrawnEdges) -> float:
    return float(np.median(edges.pose.apply(edges.points[:64, :3])[:, 2])) / camera.fx


def draw_edges(model: TargetModel, camera: Camera, pose: Pose, longest_px: int = _DRAWING_PX) -> DrawnEdges | None:
    """The edge points visible at a pose; None if there are too few to fit."""
    mesh = model.linkage.mesh_of(pose)
    window = window_on(mesh, camera, pose, magnified(model, longest_px))
    if window is None:
        return None
    side = max(window.width, window.height) - 8
    nearest_m = math.hypot(*pose.apply(model.mesh.centre)) - model.mesh.radius
    edges = model.edges.where(model.derived(_prominence) > _SAMPLED_PX * nearest_m / window.fx)
    points = visible_part_points(model.linkage, mesh, edges, window, pose, min(max(side / 45, 2.0), 5.0))
    return DrawnEdges(points, pose, side * camera.fx / window.fx) if len(points) >= 12 else None


def magnified(model: TargetModel, length_px: int) -> int:
    """A length to judge the whole target at. Where long wings are free, the bus must be judged by itself, so larger."""
    return round(length_px * model.derived(_magnification)) if model.hinges else length_px


def _magnification(model: TargetModel) -> float:
    bus = model.mesh.with_faces(model.linkage.face_parts == 0)
    return min(max(_BUS_SHARE * model.mesh.radius / bus.radius, 1.0), _MOST_MAGNIFICATION)


def _prominence(model: TargetModel) -> Array:
    return edge_prominence(model.mesh, model.edges)


def is_close(model: TargetModel, camera: Camera, pose: Pose, in_view: float | None = None) -> bool:
    """Whether the target is too near, or too much out of the frame or behind its mask, for the stored views."""
    if math.hypot(*pose.apply(model.mesh.centre)) < _CLOSE_RADII * model.mesh.radius:
        return True
    return overflows(model, camera, pose) if in_view is None else in_view < _WHOLE_SHARE


def overflows(model: TargetModel, camera: Camera, pose: Pose) -> bool:
    return shares_in_view(model, camera, pose)[1] < _WHOLE_SHARE


def shares_in_view(model: TargetModel, camera: Camera, pose: Pose) -> tuple[float, float]:
    """Of the edges that face the camera: those that are in the frame, and those that are not masked either."""
    points = model.views.edge_points[nearest_node(model.mesh, pose), :32, :3]
    pixels = camera.project(pose.apply(points))
    inside = ((pixels > 0) & (pixels < (camera.width, camera.height))).all(axis=1)
    hidden = camera.mask.hides(pixels[inside]).sum() if camera.mask else 0
    return float(inside.sum() / len(pixels)), float((inside.sum() - hidden) / len(pixels))


def polish(model: TargetModel, pyramid: Pyramid, edges: DrawnEdges, pose: Pose) -> EdgeFit:
    """The most precise fit of a pose that is already within a degree or two."""
    level = edges.level_in(pyramid)
    for index in range(
        pyramid.index_for(magnified(model, 220) / edges.size_px) // 2 * 2, pyramid.index_for(level.scale), -2
    ):
        pose = fit_edges(edges.points, pose, pyramid[index], _APPROACH).pose
    return fit_edges(edges.points, pose, level, _PRECISE, edges.offsets)


def weakest_support(model: TargetModel, fit: EdgeFit) -> float:
    """The support of a precise fit's least supported motion. A turn that is declared not to matter needs none."""
    axes = [fit.pose.rotation @ each.axis for each in model.ignored_symmetries if each.order == 0]
    return least_support(fit.support_forms, np.array(axes)) if axes else fit.least_support


def merit(model: TargetModel, fit: EdgeFit) -> float:
    """For choosing between precise fits to one frame. A wrong tilt costs little support but in its own direction."""
    return fit.summary.support + weakest_support(model, fit) / 2


def tilted(pose: Pose, covariance: Array, tilts_rad: tuple[float, ...]) -> list[Pose]:
    """The pose turned each way about the two axes that a fit is least sure of, and shifted as the fit would have it."""
    variances, axes = np.linalg.eigh(covariance[:3, :3])
    steps = (covariance[:, :3] @ axes / variances).T[1:]
    return [pose.perturbed(sign * angle * step) for step in steps for angle in tilts_rad for sign in (1, -1)]


def needed_support(fit: EdgeFit, close: bool, least_if_close: float = _CLOSE_SUPPORT) -> float:
    """What `weakest_support` must reach."""
    summary, seen = fit.summary, max(1 - fit.summary.unseen, 0.1)
    least = least_if_close * max(_ENOUGH_LINES / max(summary.lines * seen, 1), 1) ** 0.5 if close else 0.0
    return max(_EVEN_SHARE * summary.support / seen, least)


def is_constrained(model: TargetModel, pyramid: Pyramid, edges: DrawnEdges, fit: EdgeFit, close: bool) -> bool:
    """Whether the frame's edges hold all six freedoms of a precise fit, and not only some."""
    if not fit.determined:
        return False
    if weakest_support(model, fit) >= needed_support(fit, close):
        return True
    if model.tolerances_m is not None:
        return False
    rough = fit_edges(edges.points, fit.pose, pyramid.at(min(magnified(model, _ROUGH_PX) / edges.size_px, 0.5)), _ROUGH)
    return weakest_support(model, rough) >= needed_support(rough, close, _CLOSE_ROUGH_SUPPORT)


def true_covariance(model: TargetModel, fit: EdgeFit, close: bool) -> Array:
    return fit.covariance * covariance_scale(model, fit, close)


def covariance_scale(model: TargetModel, fit: EdgeFit, close: bool) -> float:
    """What allows for errors that neighbouring points share, and for a mesh that is not quite true.

    If a mesh's errors spread n times wider than the fit's window, one point in n finds its edge. The variance is then
    n squared times what those points show, and as much again because a whole edge errs together, unless a
    tolerance has allowed for that. Close by it has not: low support there means edges that the mesh lacks.
    """
    calibration, matches, support = model.calibration, fit.summary.matches, fit.summary.seen_support
    spread = min(max(calibration.true_mesh_support[int(close)] / max(support, 1e-3), 1.0), _WIDEST_SPREAD)
    return float(
        calibration.covariance_scale[int(close)]
        * max(1.0, matches / 100) ** 0.5
        * spread ** (2 if fit.tolerant and not close else 4)
    )
