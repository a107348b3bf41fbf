"""Matching points to a view of the mesh, and the normal equations that the matches give.

A point has up to two rows. One lays it on the plane of its surface. The other, if it is near a rim, says where that rim
is: points fill a band inside a rim evenly, so their mean lies half way across it, however few of them there are.
Without that row, a flat face that is seen square on could slide sideways. But the edge of the sensor's field
cuts a band short just as a rim does. So a rim counts only if the points reach it, and also reach one that faces the
other way.
"""

import math
from typing import NamedTuple

import numpy as np

from berthsight.fitting.surface.view import Maps
from berthsight.numerics.arrays import Array
from berthsight.numerics.cholesky import factorise, solve_lower
from berthsight.numerics.kernels import inlined, kernel
from berthsight.numerics.vectors import (
    Vector3,
    cross,
    dot,
    length,
    minus,
    put,
    rotate,
    rotate_back,
    scaled,
    take,
    take_row,
    transform,
)

# A point this many deviations from the surface has no weight.
_REACH_SIGMAS = 3.5
# A return errs along its beam. This share of that variance is allowed across it.
_ACROSS_BEAM = 0.1
# The share of the mesh's variance that differs from point to point. All of it is also shared by a group.
_ROUGHNESS = 0.25
# The points in each of so many by so many cells of the view err together.
_CELLS = 4
# The cosine below which a face counts as edge on to the beam.
_GRAZING = 0.3
# The points' reach is taken in these directions of the view.
_DIRECTIONS = np.array([(math.cos(k * math.tau / 32), math.sin(k * math.tau / 32)) for k in range(32)])
# Rims are sorted into so many facings. One is opposed if this many points lie by rims within so many of its opposite.
_FACINGS, _LEAST_OPPOSED, _OPPOSITE = 16, 2.5, 2
ROW = 12
RESIDUAL, WEIGHT, SHARE, GROUP, POINT, ONE_SIDED = range(6, ROW)
"""The columns of a row, after its Jacobian. `SHARE` is its robust weight. `ONE_SIDED` marks a broad face's rim."""
BESIDE, ON, IN_FRONT, BEHIND = range(4)
"""Where a point lies. A beam cannot pass through the target, so only a ghost is behind it."""


class Matches(NamedTuple):
    rows: Array
    """(m, ROW) in the sensor's axes."""
    places: Array
    """(n,) int8 `ON`, or where else each point is."""
    shares: Array
    """(n,) 0 to 1: how well each lies on the surface."""
    gaps_m: Array
    """(n,) from the plane of the pixel that each falls in; infinite for none."""
    group_variances: Array


class _Laid(NamedTuple):
    share: float
    normal: Vector3
    gap: float
    variance: float
    """Of the gap, but for the mesh's part in it."""
    tolerance: float


@inlined
def _laid(
    maps: Maps, face: int, spot: Vector3, past: float, point: Vector3, view_from_body: Array, errors_m: Vector3
) -> _Laid:
    """A point on the plane of a face at a column, row and depth. It is `past` pixels outside its rim, or -1."""
    (noise, least, slack), (focal, cx, cy), (x, y, z) = errors_m, maps.lens, spot
    normal, pixel = rotate(view_from_body, take_row(maps.normals, face)), z / focal
    apart, facing = minus(point, ((x - cx) * pixel, (y - cy) * pixel, z)), abs(dot(normal, point)) / length(point)
    gap, tolerance, outwards = dot(apart, normal), max(maps.tolerances_m[face], least), past * pixel
    variance = noise**2 * (_ACROSS_BEAM + (1 - _ACROSS_BEAM) * facing**2) + slack**2 + (pixel / 10) ** 2
    misses = gap**2 / (variance + tolerance**2)
    if past >= 0:
        # Past its rim a plane is only a guess, and a round surface has turned away from it.
        misses = min(misses, apart[2] ** 2 / (variance + tolerance**2 + noise**2 + outwards**2))
        misses += outwards**2 / (slack**2 + tolerance**2 + _ACROSS_BEAM * noise**2 + pixel**2 / 2)
    # A plane that is seen edge on runs on far beyond its face.
    beyond = facing < _GRAZING and abs(apart[2]) * max(facing, 0.02) > 4 * (pixel + math.sqrt(variance) + tolerance)
    return _Laid(0.0 if beyond else max(1 - misses / _REACH_SIGMAS**2, 0.0) ** 2, normal, gap, variance, tolerance)


@inlined
def _past(rim: Array, u: float, v: float) -> float:
    return (u - rim[0]) * rim[2] + (v - rim[1]) * rim[3]


@inlined
def _add_row(row: Array, direction: Vector3, arm: Vector3, residual: float, variance: float, share: float) -> None:
    put(row, 0, cross(arm, direction))
    put(row, 3, direction)
    row[RESIDUAL], row[WEIGHT], row[SHARE], row[ONE_SIDED] = residual, share / variance, share, 0.0


@kernel
def _reaches(points: Array, view_from_sensor: tuple[Array, Array], lens: Vector3) -> Array:
    """How far the points go in each direction of the map, in pixels."""
    reaches = np.full(len(_DIRECTIONS), -np.inf)
    for i in range(len(points)):
        x, y, z = transform(view_from_sensor[0], view_from_sensor[1], take_row(points, i))
        u, v = lens[0] * x / z + lens[1], lens[0] * y / z + lens[2]
        for k in range(len(_DIRECTIONS) if z > 0 else 0):
            reaches[k] = max(reaches[k], u * _DIRECTIONS[k, 0] + v * _DIRECTIONS[k, 1])
    return reaches


@inlined
def _beyond(rim: Array, reaches: Array) -> float:
    pixels = -np.inf
    for k in range(len(reaches)):
        pixels = max(pixels, rim[0] * _DIRECTIONS[k, 0] + rim[1] * _DIRECTIONS[k, 1] - reaches[k])
    return pixels


@kernel
def match(
    maps: Maps,
    points: Array,
    view_from_sensor: tuple[Array, Array],
    view_from_body: Array,
    pivot: Vector3,
    errors_m: tuple[float, float, float],
) -> Matches:
    """`errors_m` are the deviations of a distance, of the mesh at the least, and of the pose so far."""
    (rotation, translation), (focal, cx, cy), (height, width) = view_from_sensor, maps.lens, maps.face.shape
    rows, places, count = np.empty((2 * len(points), ROW)), np.zeros(len(points), np.int8), 0
    shares, gaps, variances = np.zeros(len(points)), np.full(len(points), np.inf), np.zeros(_CELLS * _CELLS)
    facings, outside, faced = np.empty(len(rows), np.int64), np.empty(len(rows), np.bool_), np.zeros(_FACINGS)
    reaches = _reaches(points, view_from_sensor, maps.lens)
    for i in range(len(points)):
        own = np.float64(points[i, 0]), np.float64(points[i, 1]), np.float64(points[i, 2])
        point, slack = transform(rotation, translation, own), errors_m[2]
        u, v = focal * point[0] / point[2] + cx, focal * point[1] / point[2] + cy
        if not (point[2] > 0 and 0 <= u < width - 1 and 0 <= v < height - 1):
            continue
        column, row, pixel = int(u + 0.5), int(v + 0.5), point[2] / focal
        best, rim, front = _Laid(0.0, point, 0.0, 0.0, 0.0), maps.inner[row, column], maps.outer[row, column]
        if maps.face[row, column] >= 0:
            spot = float(column), float(row), 1.0 / maps.inverse_depth[row, column]
            best = _laid(maps, int(maps.face[row, column]), spot, -1.0, point, view_from_body, errors_m)
            gaps[i], places[i] = best.gap, BEHIND if point[2] > spot[2] else IN_FRONT
            if places[i] == BEHIND and rim >= 0 and -_past(maps.rims[rim], u, v) < 1 + 2 * best.tolerance / pixel:
                places[i] = BESIDE
        if front >= 0:
            edge = maps.rims[front]
            spot, past = (edge[0], edge[1], edge[5]), max(_past(edge, u, v), 0.0)
            other = _laid(maps, int(edge[6]), spot, past, point, view_from_body, errors_m)
            if other.share > best.share:
                best, rim = other, front
        if best.share == 0:
            continue
        places[i], shares[i], arm, first = ON, best.share, minus(own, pivot), count
        tolerance, rough = best.tolerance, _ROUGHNESS * best.tolerance**2
        _add_row(rows[count], rotate_back(rotation, best.normal), arm, best.gap, best.variance + rough, best.share)
        count += 1
        if rim >= 0 and _beyond(maps.rims[rim], reaches) < 0.5 + maps.spacing_px + (slack + tolerance) / pixel:
            edge, beam = maps.rims[rim], scaled(point, 1 / length(point))
            past, band = _past(edge, u, v), edge[4] / 2
            if band < maps.band_px or past > -band:
                # A strip that is narrower than two bands is laid on its middle line, from either side.
                residual = past + band + (min(past, 0.0) if band >= maps.band_px else 0.0)
                sideways = rotate_back(rotation, cross(beam, cross((edge[2], edge[3], 0.0), beam)))
                variance = (band**2 / 3 + 0.25) * pixel**2 + slack**2 + rough
                _add_row(rows[count], sideways, arm, residual * pixel, variance, best.share)
                if band >= maps.band_px:
                    facing = int((math.atan2(edge[3], edge[2]) / math.tau + 1) * _FACINGS + 0.5) % _FACINGS
                    rows[count, ONE_SIDED], facings[count], outside[count] = 1.0, facing, past > 0
                    faced[facing] += best.share
                count += 1
        group = _CELLS * row // height * _CELLS + _CELLS * column // width
        variances[group] = max(variances[group], tolerance**2)
        for index in range(first, count):
            rows[index, GROUP], rows[index, POINT] = group, i
    for index in range(count):
        if rows[index, ONE_SIDED]:
            opposed = 0.0
            for step in range(-_OPPOSITE, _OPPOSITE + 1):
                opposed += faced[(facings[index] + _FACINGS // 2 + step) % _FACINGS]
            if opposed < _LEAST_OPPOSED:
                # A point past a rim still shows that the rim is further out, which brings a rough pose in.
                rows[index, SHARE], rows[index, WEIGHT] = 0.0, rows[index, WEIGHT] * outside[index]
    return Matches(rows[:count], places, shares, gaps, variances)


@kernel
def normal_equations(matches: Matches) -> Array:
    """(6, 7) `[information | gradient]`, less all that a shift of each group within its tolerance could explain."""
    sums = np.zeros((len(matches.group_variances), 7, 7))
    for row in matches.rows:
        own = sums[int(row[GROUP])]
        for a in range(7):
            weighted = row[WEIGHT] * row[a]
            for b in range(a + 1):
                own[a, b] += weighted * row[b]
    total, factor, coupling, holding = np.zeros((6, 7)), np.empty((3, 3)), np.empty((7, 3)), np.empty(3)
    for group, own in enumerate(sums):
        if matches.group_variances[group] == 0:
            continue
        for a in range(7):
            for b in range(a):
                own[b, a] = own[a, b]
        for a in range(3):
            holding[a] = 1 / matches.group_variances[group]
            for b in range(3):
                factor[a, b] = own[3 + a, 3 + b] + holding[a] * (a == b)
        factorise(factor, 3, holding)
        for a in range(7):
            put(coupling[a], 0, take(own[a], 3))
            solve_lower(factor, 3, coupling[a])
        for a in range(6):
            for b in range(7):
                total[a, b] += own[a, b] - dot(take_row(coupling, a), take_row(coupling, b))
    return total
