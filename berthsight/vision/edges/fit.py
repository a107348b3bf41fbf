"""Fitting a pose to the image's edges by robust Gauss-Newton at shrinking widths."""

import math
from dataclasses import dataclass

import numpy as np

from berthsight.geometry.edge_sampling import RIDGE
from berthsight.geometry.pose import Pose
from berthsight.geometry.rotations import exp_rotation, multiply, transformed, turned
from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import NONE_YET, inlined, kernel
from berthsight.numerics.simd import dot
from berthsight.vision.edges.search_lines import (
    BLEED,
    BRIGHTNESS,
    CANDIDATES,
    CLUTTER,
    GLARE,
    LINE_KIND,
    LINE_WEIGHT,
    OFFSET,
    ROWS,
    STEEPEST,
    STRENGTH,
    scan_lines,
)

# Columns of a schedule, which has a row for each pass over the image.
_STEP, _REACH, _POINTS, _FIRST_WIDTH, _LAST_WIDTH, _ITERATIONS, _PRECISE = range(7)
# The pose, then the shift of edges towards their dark side that contrast brings, and that saturation brings.
_UNKNOWNS = 8
# Entries of a fit's summary.
OUTLINE_SUPPORT, INNER_SUPPORT, SUPPORT, SEEN_SUPPORT, UNSEEN, LINES, MATCHES, SCATTER, SUMMARY = range(9)
# Resistance to moving, in edge points, for a rough pass and for a precise one.
_ROUGH_DAMPING, _PRECISE_DAMPING = 0.04, 0.002
# Weight, in edge points, of the belief that light does not bleed.
_BLEED_PRIOR, _GLARE_PRIOR = 6.0, 1.0
# A line is unseen if it is darker and flatter than this, in grey levels: shadow against the sky.
_DARK, _FLAT = 48, 1.6
# How far an unseen line is excused. Were it wholly, a black frame would fit any pose.
_UNSEEN_EXCUSED = 0.6


def fit_pass(
    step: int, reach: int, points: int, widths: tuple[float, float], iterations: int, precise: bool = False
) -> tuple[float, ...]:
    """A row of a schedule. `widths` are the first and last scale of the robust weight, in samples."""
    return step, reach, points, *widths, iterations, float(precise)


@dataclass(frozen=True, eq=False)
class EdgeFit:
    pose: Pose
    covariance: Array
    """(6, 6) as if every edge point erred alone, which understates the error."""
    summary: Array
    """Indexed by this module's constants. Supports are the shares of points on an edge, above chance."""


def fit_edges(points: Array, pose: Pose, image: Array, lens: Array, schedule: Array) -> EdgeFit:
    """Move `pose` so that the (n, 8) edge points lie on the edges of a uint8 image."""
    rotation, translation = pose.rotation.copy(), pose.translation.copy()
    summary, covariance = np.zeros(SUMMARY), np.empty((6, 6))
    fit_in_place(points, rotation, translation, image, lens, schedule, summary, covariance)
    return EdgeFit(Pose(rotation, translation), covariance, summary)


@kernel
def fit_in_place(
    points: Array,
    rotation: Array,
    translation: Array,
    image: Array,
    lens: Array,
    schedule: Array,
    summary: Array,
    covariance: Array,
) -> None:
    """`fit_edges` for other kernels. An empty `covariance` is not worked out."""
    most = 1
    for row in range(len(schedule)):
        most = max(most, min(len(points), int(schedule[row, _POINTS])))
    lines = np.empty((ROWS, most), dtype=np.float32)
    work = np.empty((5, most), dtype=np.float32)
    normal, change, prior = np.zeros((_UNKNOWNS, _UNKNOWNS)), np.zeros(_UNKNOWNS), np.zeros(_UNKNOWNS)
    pivot = np.zeros(3)
    count = NONE_YET
    for row in range(len(schedule)):
        plan = schedule[row]
        used, step, precise = points[: int(plan[_POINTS])], int(plan[_STEP]), plan[_PRECISE] > 0
        radius = _centre(used, rotation, translation, pivot)
        count = scan_lines(used, rotation, translation, pivot, image, lens, step, int(plan[_REACH]), precise, lines)
        if count < 6 or not pivot[2] > 0:
            count = NONE_YET
            break
        pixels_a_metre = lens[0] / pivot[2]
        spread = radius * pixels_a_metre
        damping = _PRECISE_DAMPING if precise else _ROUGH_DAMPING
        prior[0] = prior[1] = prior[2] = damping * spread**2
        prior[3] = prior[4] = damping * pixels_a_metre**2
        prior[5], prior[6], prior[7] = 4 * damping * (spread / pivot[2]) ** 2, _BLEED_PRIOR, _GLARE_PRIOR
        for i in range(_UNKNOWNS):
            change[i] = 0.0
        iterations = int(plan[_ITERATIONS])
        for iteration in range(iterations):
            shrink = (plan[_LAST_WIDTH] / plan[_FIRST_WIDTH]) ** (iteration / max(1, iterations - 1))
            _match(lines, count, change, step * plan[_FIRST_WIDTH] * shrink, work)
            _solve(lines, count, work, prior, _UNKNOWNS if precise else 6, normal, change)
        _move(rotation, translation, pivot, change)
    for i in range(SUMMARY):
        summary[i] = 0.0
    if count > 0:
        _summarise(lines, count, change, schedule[-1, _STEP] * schedule[-1, _LAST_WIDTH], work, summary)
    if len(covariance):
        _covariance(normal, pivot, translation, summary[SCATTER] if count > 0 else math.inf, covariance)


@inlined
def _centre(points: Array, rotation: Array, translation: Array, pivot: Array) -> float:
    """Put the points' mean, in the camera frame, in `pivot`, and return their root-mean-square distance from it."""
    count = min(len(points), 48)
    x = y = z = square = 0.0
    for i in range(count):
        px, py, pz = transformed(rotation, translation, points[i, 0], points[i, 1], points[i, 2])
        x, y, z, square = x + px, y + py, z + pz, square + px * px + py * py + pz * pz
    share = 1 / max(count, 1)
    pivot[0], pivot[1], pivot[2] = x * share, y * share, z * share
    return math.sqrt(max(square * share - (x * x + y * y + z * z) * share * share, 1e-18))


@inlined
def _match(lines: Array, count: int, change: Array, width: float, work: Array) -> None:
    """Pick each line's likeliest edge. Rows of `work` become its weight, offset, bleed, glare and residual."""
    one, sharpness = np.float32(1), np.float32(0.5 / width**2)
    bleed, glare = np.float32(change[6]), np.float32(change[7])
    for i in range(count):
        work[4, i] = 0
    for axis in range(6):
        moved = np.float32(change[axis])
        for i in range(count):
            work[4, i] += lines[axis, i] * moved
    for i in range(count):
        best, total, chosen, residual = np.float32(-1), np.float32(1e-9), 0, np.float32(0)
        for slot in range(CANDIDATES):
            miss = (
                lines[OFFSET + slot, i] - work[4, i] - bleed * lines[BLEED + slot, i] - glare * lines[GLARE + slot, i]
            )
            fall = one + miss * miss * sharpness
            weight = lines[STRENGTH + slot, i] / (fall * fall)
            total += weight
            better = weight > best
            best, chosen, residual = max(weight, best), slot if better else chosen, miss if better else residual
        # A line with two likely edges is trusted less.
        work[0, i] = lines[LINE_WEIGHT, i] * best * best / total
        work[1, i], work[2, i], work[3, i] = (
            lines[OFFSET + chosen, i],
            lines[BLEED + chosen, i],
            lines[GLARE + chosen, i],
        )
        work[4, i] = residual


@inlined
def _solve(lines: Array, count: int, work: Array, prior: Array, unknowns: int, normal: Array, change: Array) -> None:
    """Weighted least squares for `change`, leaving the Cholesky factor of the normal equations in `normal`."""
    for a in range(unknowns):
        first = lines[a] if a < 6 else work[a - 4]
        for i in range(count):
            work[4, i] = work[0, i] * first[i]
        remainder = dot(work[4], work[1], count)
        for b in range(a + 1):
            entry = dot(work[4], lines[b] if b < 6 else work[b - 4], count) + (prior[a] if a == b else 0.0)
            for k in range(b):
                entry -= normal[a, k] * normal[b, k]
            if a == b:
                normal[a, a] = math.sqrt(max(entry, prior[a]))
            else:
                normal[a, b] = entry / normal[b, b]
                remainder -= normal[a, b] * change[b]
        change[a] = remainder / normal[a, a]
    for a in range(unknowns - 1, -1, -1):
        for b in range(a + 1, unknowns):
            change[a] -= normal[b, a] * change[b]
        change[a] /= normal[a, a]


@kernel
def _move(rotation: Array, translation: Array, pivot: Array, change: Array) -> None:
    turn = exp_rotation(change)
    arm = turned(turn, translation[0] - pivot[0], translation[1] - pivot[1], translation[2] - pivot[2])
    product = multiply(turn, rotation)
    for row in range(3):
        translation[row] = pivot[row] + arm[row] + change[3 + row]
        for column in range(3):
            rotation[row, column] = product[row, column]


@inlined
def chance_of_a_hit(clutter: float, width: float) -> float:
    """What a line's edges would score if they lay anywhere on it: the robust weight integrates to 2.2 widths."""
    return min(0.7, 0.5 * 2.2 * width * clutter)


@inlined
def _summarise(lines: Array, count: int, change: Array, width: float, work: Array, summary: Array) -> None:
    _match(lines, count, change, width, work)
    outline = outline_total = inner = inner_total = unseen = matches = squares = 0.0
    for i in range(count):
        weight = lines[LINE_WEIGHT, i]
        hit = work[0, i] / weight
        gain = weight * (hit - chance_of_a_hit(lines[CLUTTER, i], width))
        if lines[BRIGHTNESS, i] < _DARK and lines[STEEPEST, i] < _FLAT:
            unseen += weight
        if lines[LINE_KIND, i] >= RIDGE:
            outline, outline_total = outline + gain, outline_total + weight
        else:
            inner, inner_total = inner + gain, inner_total + weight
        matches += hit
        squares += hit * work[4, i] ** 2
    total = outline_total + inner_total
    # The constants keep a handful of points from giving a high share.
    summary[OUTLINE_SUPPORT], summary[INNER_SUPPORT] = outline / (outline_total + 3), inner / (inner_total + 3)
    summary[SUPPORT] = (outline + inner) / (total + 3)
    summary[SEEN_SUPPORT] = (outline + inner) / (total - _UNSEEN_EXCUSED * unseen + 3)
    summary[UNSEEN], summary[LINES], summary[MATCHES] = unseen / total, count, matches
    summary[SCATTER] = math.sqrt((squares + 2 * width**2) / (matches + 2))


@kernel
def _covariance(factor: Array, pivot: Array, translation: Array, scatter: float, covariance: Array) -> None:
    """From the normal equations about the pivot to the covariance of `[δθ, δt]`, where δt gains δθ x arm."""
    root = np.zeros((_UNKNOWNS, 6))
    for column in range(6):
        root[column, column] = 1.0
    for axis in range(3):
        after, last = (axis + 1) % 3, (axis + 2) % 3
        root[after, 3 + axis], root[last, 3 + axis] = translation[last] - pivot[last], pivot[after] - translation[after]
    for column in range(6):
        for a in range(_UNKNOWNS):
            for b in range(a):
                root[a, column] -= factor[a, b] * root[b, column]
            root[a, column] = root[a, column] / factor[a, a] if factor[a, a] > 0 else 0.0
    for row in range(6):
        for column in range(6):
            total = 0.0
            for a in range(_UNKNOWNS):
                total += root[a, row] * root[a, column]
            covariance[row, column] = total * scatter**2
