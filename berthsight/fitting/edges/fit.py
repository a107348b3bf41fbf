"""The edges as a modality: matching search lines by robust weights of shrinking width."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from berthsight.fitting.edges.directional_support import least_support, support_forms
from berthsight.fitting.edges.hinge_rows import fill_hinge_rows, set_hinges_apart
from berthsight.fitting.edges.line_scan import scan_lines
from berthsight.fitting.edges.search_lines import CANDIDATES, SearchLines, empty_lines, lay_lines
from berthsight.fitting.edges.tolerance import NO_OFFSETS, marginalise_offsets
from berthsight.fitting.pyramid import Level
from berthsight.fitting.solver import OWN_CAMERA, fill_covariance, move, solve_normal
from berthsight.geometry.edge_sampling import RIDGE
from berthsight.geometry.hinges import HingedPose
from berthsight.geometry.joints import DRIVE, LEVER, NO_ANGLES, NO_JOINTS, keep_in_range, turn_points
from berthsight.geometry.pose import Pose
from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import NONE_YET, inlined, kernel
from berthsight.numerics.lanes import WIDTH, Lanes, dot, floats, load, padded, store, total, where
from berthsight.numerics.vectors import take_row, transform

# A schedule is an array of these, one for each pass over the image.
_PASS = np.dtype(
    [(name, np.int64) for name in ("step", "reach", "points", "iterations", "precise")]
    + [(name, np.float64) for name in ("first_width", "last_width")]
)
# The unknowns are the freedoms, which are the pose's six and any free angles, and then these: the shift of edges
# towards their dark side that contrast brings, and that saturation brings.
_SHIFTS = 2
# Resistance to moving, in edge points, for a rough pass and for a precise one.
_ROUGH_DAMPING, _PRECISE_DAMPING = 0.04, 0.002
# Weight, in edge points, of the belief that light does not bleed.
_BLEED_PRIOR, _GLARE_PRIOR = 6.0, 1.0
# A line is unseen if it is darker and flatter than this, in grey levels: shadow against the sky.
_DARK, _FLAT = 48, 1.6
# How far an unseen line is excused. Were it wholly, a black frame would fit any pose.
_UNSEEN_EXCUSED = 0.6
_NO_MATRIX = np.empty((0, 0))


def fit_pass(
    step: int, reach: int, points: int, widths: tuple[float, float], iterations: int, precise: bool = False
) -> Array:
    """An entry of a schedule. `widths` are the first and last scale of the robust weight, in samples."""
    return np.array((step, reach, points, iterations, precise, *widths), dtype=_PASS)


class FitSummary(NamedTuple):
    """Supports are the shares of points that lie on an edge, above chance."""

    outline_support: float
    inner_support: float
    support: float
    seen_support: float
    """With points in shadow against the sky partly excused."""
    unseen: float
    """The share of such points."""
    lines: float
    """How many points are in the image."""
    matches: float
    """How many of them found an edge."""
    scatter: float
    """Their residuals' root mean square, in pixels."""


class _Matches(NamedTuple):
    """(n,) float32 each: the edge chosen on each line, as in `SearchLines`."""

    weight: Array
    offset: Array
    bleed: Array
    glare: Array
    residual: Array


@dataclass(eq=False, slots=True)
class EdgeFit:
    pose: Pose
    covariance: Array
    """(6, 6) as if every edge point erred alone, which understates the error. It allows for free angles."""
    summary: FitSummary
    support_forms: Array
    """(2, freedoms, freedoms) for `least_support`. Zero unless the last pass was precise."""
    angle_variances: Array
    """(hinges,) on the scale of `covariance`."""
    determined: bool
    """Whether there were enough lines to fit, and the covariance is finite."""
    least_support: float
    """Of `support_forms`, over every motion."""
    tolerant: bool = False
    """Whether each group of points was allowed an offset."""


@dataclass(frozen=True, eq=False)
class Edges:
    """(n, 8) edge points in one image. Those with a ninth column, their part, turn with a hinged pose's angles."""

    points: Array
    level: Level
    schedule: Array
    """A pass for each iteration. The last is repeated."""
    variance: float
    """Of a point of full weight, in pixels squared, allowing for what neighbours share."""
    sensor_from_camera: Pose = OWN_CAMERA
    offsets: Array = field(default_factory=lambda: NO_OFFSETS)
    """As `offsets_of` gives them, for a mesh that is not exact."""

    def equations(self, sensor_from_body: Pose, pivot: Array, iteration: int, others: Array) -> Array:
        pose, size, level = sensor_from_body, len(others), self.level
        joints, angles = (pose.joints, pose.angles_rad) if isinstance(pose, HingedPose) else (NO_JOINTS, NO_ANGLES)
        found, forms = np.zeros((3, size, size + 1)), np.zeros((2, size, size))
        found[0] = others * self.variance
        plan = self.schedule[min(iteration, len(self.schedule) - 1) :][:1]
        seen = (self.points, pose.rotation, pose.translation, level.image, level.lens, level.clearance, plan)
        fit_in_place(*seen, _NO_MATRIX, forms, joints, angles, pivot, found[0], self.offsets)
        found[1:, :, :size] = forms + np.tril(forms, -1).transpose(0, 2, 1)
        return found / self.variance


def fit_edges(points: Array, pose: Pose, level: Level, schedule: Array, offsets: Array = NO_OFFSETS) -> EdgeFit:
    """What `solve` makes of `Edges` alone, with every pass in one compiled call."""
    rotation, translation = pose.rotation.copy(), pose.translation.copy()
    seen, alone = (points, rotation, translation, level.image, level.lens, level.clearance, schedule), np.empty(3)
    if isinstance(pose, HingedPose) and points.shape[1] > 8:
        angles, size = pose.angles_rad.copy(), 6 + len(pose.angles_rad)
        covariance, forms = np.empty((size, size)), np.zeros((2, size, size))
        summary, determined, least = fit_in_place(
            *seen, covariance, forms, pose.joints, angles, alone, _NO_MATRIX, offsets
        )
        fitted = HingedPose(rotation, translation, angles, pose.joints)
        return EdgeFit(
            fitted,
            covariance[:6, :6].copy(),
            summary,
            forms,
            covariance.diagonal()[6:],
            determined,
            least,
            len(offsets) > 0,
        )
    covariance, forms = np.empty((6, 6)), np.zeros((2, 6, 6))
    summary, determined, least = fit_in_place(
        *seen, covariance, forms, NO_JOINTS, NO_ANGLES, alone, _NO_MATRIX, offsets
    )
    return EdgeFit(
        Pose(rotation, translation), covariance, summary, forms, NO_ANGLES, determined, least, len(offsets) > 0
    )


@kernel
def fit_in_place(
    points: Array,
    rotation: Array,
    translation: Array,
    image: Array,
    lens: Array,
    clearance: Array,
    schedule: Array,
    covariance: Array,
    forms: Array,
    joints: Array,
    angles: Array,
    pivot: Array,
    equations: Array,
    offsets: Array,
) -> tuple[FitSummary, bool, float]:
    """`fit_edges` for other kernels, giving the fit's summary, `determined` and `least_support`.

    An empty `covariance` or `forms` is not worked out. Unless `equations` is empty, the pose stays as it is: they
    come in as the other modalities' about `pivot`, and go out as the edges' own.
    """
    most = 1
    for row in range(len(schedule)):
        most = max(most, min(len(points), schedule[row]["points"]))
    lines = empty_lines(most, len(angles))
    rows = np.empty((5, len(lines.weight)), dtype=np.float32)
    matches = _Matches(rows[0], rows[1], rows[2], rows[3], rows[4])
    freedoms, unknowns = 6 + len(angles), 6 + len(angles) + _SHIFTS
    normal, change, prior = np.zeros((unknowns, unknowns)), np.zeros(unknowns), np.zeros(unknowns)
    middle, placed = np.zeros(3), np.empty((most, 8), dtype=np.float32) if len(angles) else points
    count, solved, columns = NONE_YET, freedoms, (lines.jacobian, matches.bleed, matches.glare, matches.offset)
    for row in range(len(schedule)):
        plan = schedule[row]
        used, step, precise = placed[: min(plan["points"], len(points))], plan["step"], plan["precise"] > 0
        if len(angles):
            turn_points(points, joints, angles, used)
        radius = _centre(used, rotation, translation, middle if len(equations) else pivot)
        count = lay_lines(used, rotation, translation, pivot, image.shape, lens, clearance, step, plan["reach"], lines)
        if count < 6 or not pivot[2] > 0:
            count = NONE_YET
            break
        scan_lines(lines, count, image, step, plan["reach"], precise)
        pixels_a_metre = lens[0] / pivot[2]
        spread = radius * pixels_a_metre
        damping = _PRECISE_DAMPING if precise else _ROUGH_DAMPING
        prior[0] = prior[1] = prior[2] = damping * spread**2
        prior[3] = prior[4] = damping * pixels_a_metre**2
        prior[5], prior[-2], prior[-1] = 4 * damping * (spread / pivot[2]) ** 2, _BLEED_PRIOR, _GLARE_PRIOR
        if len(angles):
            fill_hinge_rows(lines, padded(count), points, joints, rotation, translation, pivot)
            for joint in joints:
                prior[6 + int(joint[DRIVE])] = damping * (joint[LEVER] * pixels_a_metre) ** 2
        for i in range(unknowns):
            change[i] = 0.0
        iterations, solved = plan["iterations"], unknowns if precise else freedoms
        for iteration in range(iterations):
            shrink = (plan["last_width"] / plan["first_width"]) ** (iteration / max(1, iterations - 1))
            _match(lines, count, change, step * plan["first_width"] * shrink, matches)
            _sum_lines(lines, padded(count), matches, prior, solved, normal, change)
            if len(offsets) and precise:
                marginalise_offsets(offsets, lines.point, count, matches.weight, columns, solved, normal, change)
            for a in range(len(equations)):
                change[a] += equations[a, freedoms]
                for b in range(a + 1):
                    normal[a, b] += equations[a, b]
            solve_normal(normal, solved, prior, change)
        if len(equations):
            _sum_lines(lines, padded(count), matches, prior, solved, normal, prior)
            if len(offsets) and precise:
                marginalise_offsets(offsets, lines.point, count, matches.weight, columns, solved, normal, prior)
            _without_shifts(normal, prior, solved, equations)
            break
        move(rotation, translation, pivot, change)
        for i in range(len(angles)):
            angles[i] += change[6 + i]
        keep_in_range(joints, angles)
    summary = FitSummary(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    if count > 0:
        summary = _summarise(lines, count, change, schedule[-1]["step"] * schedule[-1]["last_width"], matches)
        if len(forms) and schedule[-1]["precise"]:
            set_hinges_apart(lines.jacobian, matches.residual, matches.weight, count, forms)
            support_forms(lines.jacobian, matches.residual, matches.weight, count, forms)
    else:
        equations[:] = 0.0
    if not len(covariance):
        return summary, False, 0.0
    fill_covariance(normal, solved, pivot, translation, summary.scatter**2 if count > 0 else math.inf, covariance)
    return summary, math.isfinite(covariance[:6, :6].sum()), least_support(forms, np.empty((0, 3)))


@inlined
def _centre(points: Array, rotation: Array, translation: Array, pivot: Array) -> float:
    """Put the points' mean, in the camera frame, in `pivot`, and return their root-mean-square distance from it."""
    count = min(len(points), 48)
    x = y = z = square = 0.0
    for i in range(count):
        px, py, pz = transform(rotation, translation, take_row(points, i))
        x, y, z, square = x + px, y + py, z + pz, square + px * px + py * py + pz * pz
    share = 1 / max(count, 1)
    pivot[0], pivot[1], pivot[2] = x * share, y * share, z * share
    return math.sqrt(max(square * share - (x * x + y * y + z * z) * share * share, 1e-18))


@inlined
def _match(lines: SearchLines, count: int, change: Array, width: float, matches: _Matches) -> None:
    """Pick each line's likeliest edge."""
    sharpness, bleeding, glaring = 0.5 / width**2, change[-2], change[-1]
    for i in range(0, count, WIDTH):
        moved = floats(0)
        for axis in range(len(lines.jacobian)):
            moved += load(lines.jacobian, (axis, i)) * change[axis]
        best, summed, offset, bleed, glare, residual = floats(-1), floats(1e-9), moved, moved, moved, moved
        for slot in range(CANDIDATES):
            at = (slot, i)
            edge = load(lines.offset, at), load(lines.bleed, at), load(lines.glare, at)
            miss = edge[0] - moved - bleeding * edge[1] - glaring * edge[2]
            fall = 1 + miss * miss * sharpness
            weight = load(lines.strength, at) / (fall * fall)
            better, summed, best = weight > best, summed + weight, max(weight, best)
            offset, bleed = where(better, edge[0], offset), where(better, edge[1], bleed)
            glare, residual = where(better, edge[2], glare), where(better, miss, residual)
        # A line with two likely edges is trusted less.
        store(matches.weight, i, load(lines.weight, i) * best * best / summed)
        store(matches.offset, i, offset)
        store(matches.bleed, i, bleed)
        store(matches.glare, i, glare)
        store(matches.residual, i, residual)


@inlined
def _sum_lines(
    lines: SearchLines, count: int, matches: _Matches, prior: Array, unknowns: int, normal: Array, gradient: Array
) -> None:
    """The lower triangle of the normal equations. `gradient` may be `prior` itself."""
    # The residuals are not needed again before the next match, so their row is borrowed.
    weighted, freedoms = matches.residual, len(lines.jacobian)
    for a in range(unknowns):
        first = lines.jacobian[a] if a < freedoms else matches.bleed if a == freedoms else matches.glare
        for i in range(0, count, WIDTH):
            store(weighted, i, load(matches.weight, i) * load(first, i))
        for b in range(a + 1):
            second = lines.jacobian[b] if b < freedoms else matches.bleed if b == freedoms else matches.glare
            normal[a, b] = dot(weighted, second, count) + (prior[a] if a == b else 0.0)
        gradient[a] = dot(weighted, matches.offset, count)


@inlined
def _without_shifts(normal: Array, gradient: Array, unknowns: int, equations: Array) -> None:
    """Eliminate the unknowns that only the edges have, the last first."""
    freedoms = len(equations)
    for last in range(unknowns - 1, freedoms - 1, -1):
        for a in range(last):
            share = normal[last, a] / normal[last, last]
            gradient[a] -= share * gradient[last]
            for b in range(a + 1):
                normal[a, b] -= share * normal[last, b]
    for a in range(freedoms):
        equations[a, freedoms] = gradient[a]
        for b in range(a + 1):
            equations[a, b] = equations[b, a] = normal[a, b]


@inlined
def chance_of_a_hit(clutter: Lanes, width: float) -> Lanes:
    """What a line's edges would score if they lay anywhere on it: the robust weight integrates to 2.2 widths."""
    return min(0.7, 0.5 * 2.2 * width * clutter)


@inlined
def _summarise(lines: SearchLines, count: int, change: Array, width: float, matches: _Matches) -> FitSummary:
    """It leaves each line's gain over chance in `matches.residual`, and its weight, or 0 if unseen, in `.weight`."""
    _match(lines, count, change, width, matches)
    on_outline = outline_weights = gains = weights = darks = found = squares = floats(0)
    for i in range(0, count, WIDTH):
        weight = load(lines.weight, i)
        hit = where(weight > 0, load(matches.weight, i) / weight, 0)
        gain = weight * (hit - chance_of_a_hit(load(lines.clutter, i), width))
        dark = (load(lines.brightness, i) < _DARK) & (load(lines.steepest, i) < _FLAT)
        outer, residual = load(lines.kind, i) >= RIDGE, load(matches.residual, i)
        on_outline, outline_weights = on_outline + where(outer, gain, 0), outline_weights + where(outer, weight, 0)
        gains, weights, darks = gains + gain, weights + weight, darks + where(dark, weight, 0)
        found, squares = found + hit, squares + hit * residual * residual
        store(matches.residual, i, where(dark, 0, gain))
        store(matches.weight, i, where(dark, 0, weight))
    outline, outline_weight, gained, weighed = total(on_outline), total(outline_weights), total(gains), total(weights)
    unseen, hits = np.float64(total(darks)), np.float64(total(found))
    # The constants keep a handful of points from giving a high share.
    return FitSummary(
        outline / (outline_weight + 3.0),
        (gained - outline) / (weighed - outline_weight + 3.0),
        gained / (weighed + 3.0),
        gained / (weighed - _UNSEEN_EXCUSED * unseen + 3),
        unseen / weighed,
        float(count),
        hits,
        math.sqrt((total(squares) + 2 * width**2) / (hits + 2)),
    )
