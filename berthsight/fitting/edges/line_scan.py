"""Looking for the image's edges along search lines. Only pixels on those lines are read.

Eight lines are walked at once, with no branch on what a pixel holds: wrong guesses would take most of the time.
"""

from typing import NamedTuple

import numpy as np

from berthsight.fitting.edges.search_lines import SearchLines
from berthsight.fitting.pyramid import LINEAR_LIGHT
from berthsight.geometry.edge_sampling import OUTLINE, RIDGE
from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import NONE_YET, inlined, kernel
from berthsight.numerics.lanes import (
    WIDTH,
    Lanes,
    append_set,
    floats,
    gather,
    gather_words,
    load,
    scatter,
    store,
    truncated,
    where,
)

# Grey levels a pixel at which an edge counts half: sensor noise, and a share of the local brightness.
_FAINT, _FAINT_SHARE = 0.8, 0.012
# Weight of the gradient along the edge against that across it: an edge 19 degrees off counts half.
_SKEW = 8.0
# A peak that is flatter than this, in grey levels a sample, or weaker than the second figure, is no edge.
_LEAST_GRADIENT, _LEAST_STRENGTH = 0.4, 0.08
# Samples within which a rise and a fall are one thin line.
_RIDGE_WIDTH = 4.2
_SATURATED = 250
# The outline is the first edge met from outside, however much stronger a lit rim inside it is. An edge clearer than
# this many grey levels a pixel counts at least the second figure if it is the first, and only the third if it is not.
_CLEAR, _OUTERMOST, _INSIDE = 3.0, 0.8, 0.35
# Lines are taken in batches of this many, so that their samples stay in the cache.
_BATCH = 64


class _Samples(NamedTuple):
    """Of a batch of lines. Each is (samples, _BATCH), with the sample furthest along the normal first."""

    across: Array
    """The gradient along the line."""
    sharpness: Array
    strength: Array
    """0 unless the sample is an edge."""
    offset: Array
    bleed: Array
    glare: Array
    pixel: Array
    """int32 index in the flat image."""
    edges: Array
    """int32 flat indices of the samples that are edges."""
    ahead: Array
    """(_BATCH,) int32 pixels from one of the flat image to the next, along the axis that each line is walked on."""
    normal: Array
    """(_BATCH,) the normal's part along that axis."""


@kernel
def scan_lines(lines: SearchLines, count: int, image: Array, step: int, reach: int, precise: bool) -> None:
    """Find the edges on lines that were laid with this `step` and `reach`. `precise` locates them in linear light."""
    values, whole = np.empty((7, 2 * reach + 1, _BATCH), np.float32), np.empty((3, 2 * reach + 1, _BATCH), np.int32)
    fields = (values[0], values[1], values[2], values[3], values[4], values[5], whole[0], whole[1].ravel())
    samples, pixels = _Samples(*fields, whole[2, 0], values[6, 0]), image.ravel()
    _scan(lines, count, pixels, image.shape[1], step, precise, samples)


@inlined
def _scan(
    lines: SearchLines, count: int, pixels: Array, width: int, step: int, precise: bool, samples: _Samples
) -> None:
    for first in range(0, count, _BATCH):
        size, found = min(count - first, _BATCH), NONE_YET
        for place in range(0, size, WIDTH):
            _walk(lines, first + place, pixels, width, step, samples, place)
            found = _find_peaks(lines, first + place, step, precise, samples, place, found)
        store(samples.edges, found, samples.edges[max(found - 1, 0)])
        for edge in range(0, found, WIDTH):
            _locate(pixels, width, step, samples, load(samples.edges, edge))
        for place in range(0, size, WIDTH):
            _keep_strongest(lines, first + place, step, samples, place)


@inlined
def _walk(lines: SearchLines, i: int, pixels: Array, width: int, step: int, samples: _Samples, place: int) -> None:
    """Sample eight lines along whichever image axis is nearer their normals, so that every sample is a real pixel.

    Until `_find_peaks`, `sharpness` holds the gradient along the edge. A short line repeats its end samples.
    """
    u, v, nx, ny = load(lines.u, i), load(lines.v, i), load(lines.nx, i), load(lines.ny, i)
    level, reach, span = abs(nx) >= abs(ny), len(samples.across) // 2, truncated(load(lines.span, i))
    major, minor, n_major, n_minor = where(level, u, v), where(level, v, u), where(level, nx, ny), where(level, ny, nx)
    ahead, aside = where(level, 1, width), where(level, width, 1)
    middle, outward, slope = truncated(major + 0.5), where(n_major > 0, step, -step), n_minor / n_major
    steepest = floats(0)
    for k in range(2 * reach + 1):
        at = middle + min(max(reach - k, -span), span) * outward
        beside = truncated(minor + (floats(at) - major) * slope + 0.5)
        pixel = at * ahead + beside * aside
        gx, gy = _sobel(pixels, pixel, width, step)
        across = gx * nx + gy * ny
        steepest = max(steepest, abs(across))
        store(samples.across, (k, place), across)
        store(samples.sharpness, (k, place), gy * nx - gx * ny)
        store(samples.offset, (k, place), (floats(at) - major) * n_major + (floats(beside) - minor) * n_minor)
        store(samples.pixel, (k, place), pixel)
    store(samples.ahead, place, ahead)
    store(samples.normal, place, n_major)
    store(lines.steepest, i, steepest)
    store(lines.brightness, i, floats(gather(pixels, truncated(v + 0.5) * width + truncated(u + 0.5))))


@inlined
def _sobel(pixels: Array, at: Lanes, width: int, step: int) -> tuple[Lanes, Lanes]:
    """Grey levels a sample, to the right and downwards."""
    (a, b, c), (d, _, f) = _three(pixels, at - step * width, step), _three(pixels, at, step)
    g, h, i = _three(pixels, at + step * width, step)
    falling, rising = i - a, c - g
    return 0.125 * floats(falling + rising + (f - d) + (f - d)), 0.125 * floats(falling - rising + (h - b) + (h - b))


@inlined
def _three(pixels: Array, at: Lanes, step: int) -> tuple[Lanes, Lanes, Lanes]:
    if step > 1:
        return gather(pixels, at - step), gather(pixels, at), gather(pixels, at + step)
    word = gather_words(pixels, at - 1)
    return word & 255, word >> 8 & 255, word >> 16 & 255


@inlined
def _find_peaks(lines: SearchLines, i: int, step: int, precise: bool, samples: _Samples, place: int, found: int) -> int:
    """Rate each peak of the gradient. If `precise`, list it after the `found` edges so far, and return their count."""
    reach, span, n_major = len(samples.across) // 2, load(lines.span, i), load(samples.normal, place)
    faint, steepest = _FAINT + _FAINT_SHARE * load(lines.brightness, i), load(lines.steepest, i)
    for k in range(1, 2 * reach):
        outer, gradient = load(samples.across, (k - 1, place)), load(samples.across, (k, place))
        inner, along = load(samples.across, (k + 1, place)), load(samples.sharpness, (k, place))
        sign = where(gradient > 0, 1.0, -1.0)
        before, after = sign * where(n_major > 0, inner, outer), sign * where(n_major > 0, outer, inner)
        peak = abs(gradient)
        sharpness = peak * peak / (peak * peak + _SKEW * along * along + faint * faint)
        strength = sharpness * np.sqrt(peak / steepest)
        edge = (peak >= before) & (peak > after) & (span > abs(reach - k))
        edge &= (peak >= _LEAST_GRADIENT) & (strength >= _LEAST_STRENGTH)
        store(samples.sharpness, (k, place), sharpness)
        store(samples.strength, (k, place), where(edge, strength, 0))
        store(samples.bleed, (k, place), 0)
        store(samples.glare, (k, place), 0)
        if precise:
            found = append_set(samples.edges, found, k * _BATCH + place, edge)
        else:
            shift = 0.5 * step * (before - after) / ((before - 2 * peak + after) * n_major)
            store(samples.offset, (k, place), load(samples.offset, (k, place)) + shift)
    return found


@inlined
def _locate(pixels: Array, width: int, step: int, samples: _Samples, edge: Lanes) -> None:
    """Move eight listed edges to the steepest change of light near each, and note its contrast and any saturation."""
    at, line = gather(samples.pixel, edge), edge & _BATCH - 1
    ahead, n_major = gather(samples.ahead, line), gather(samples.normal, line)
    sign, aside, ahead = where(gather(samples.across, edge) > 0, 1.0, -1.0), width + 1 - ahead, ahead * step
    rising = where(n_major > 0, sign, -sign)
    # The profile is read from the dark side to the bright, so that one set of rules serves both signs.
    ahead = where(rising > 0, ahead, -ahead)
    a, b, c = _light(pixels, at - 2 * ahead, aside), _light(pixels, at - ahead, aside), _light(pixels, at, aside)
    d, e = _light(pixels, at + ahead, aside), _light(pixels, at + 2 * ahead, aside)
    f = _light(pixels, at + 3 * ahead, aside)
    # The steepest step is one of the two beside the peak, or the next on the bright side. A tie goes down the image.
    late = where(rising > 0, d - c >= c - b, d - c > c - b)
    later = late & (e - d > d - c)
    low, foot = where(later, c, where(late, b, a)), where(later, d, where(late, c, b))
    top, high = where(later, e, where(late, d, c)), where(later, f, where(late, e, d))
    moved, peak = where(later, 2, where(late, 1, 0)), top - foot
    # The square root of a Gaussian is near enough a parabola over three samples.
    before, after = np.sqrt(min(max(foot - low, 0), peak) / peak), np.sqrt(min(max(high - top, 0), peak) / peak)
    shift = floats(moved) - 0.5 + 0.5 * (after - before) / max(2 - before - after, 1e-3)
    saturated = gather(pixels, at + (moved + 1) * ahead) >= _SATURATED
    offset = gather(samples.offset, edge) + where(peak > 0, shift * rising * step * n_major, 0)
    scatter(samples.offset, edge, offset)
    scatter(samples.bleed, edge, where(peak > 0, -sign * abs(high - low) / (high + low + 1e-4), 0))
    scatter(samples.glare, edge, where((peak > 0) & saturated, -sign, 0))


@inlined
def _light(pixels: Array, at: Lanes, aside: Lanes) -> Lanes:
    sides = gather(LINEAR_LIGHT, gather(pixels, at - aside)) + gather(LINEAR_LIGHT, gather(pixels, at + aside))
    return gather(LINEAR_LIGHT, gather(pixels, at)) + 0.25 * sides


@inlined
def _keep_strongest(lines: SearchLines, i: int, step: int, samples: _Samples, place: int) -> None:
    """Go in from the outer end of eight lines, each edge replacing the weakest candidate if it is stronger."""
    kind, zero = load(lines.kind, i), floats(0)
    one = two = three = (zero, zero, zero, zero)
    clutter, last_offset, last_gradient, last_strength, outer_seen = zero, zero, zero, zero, zero > 0
    for k in range(1, len(samples.across) - 1):
        strength, offset = load(samples.strength, (k, place)), load(samples.offset, (k, place))
        gradient, sharpness = load(samples.across, (k, place)), load(samples.sharpness, (k, place))
        edge, ridge = strength > 0, kind == RIDGE
        paired = edge & (gradient * last_gradient < 0) & (abs(offset - last_offset) < _RIDGE_WIDTH * step)
        middle, joint = 0.5 * (offset + last_offset), where(paired, np.sqrt(strength * last_strength), 0)
        last_offset, last_gradient = where(edge, offset, last_offset), where(edge, gradient, last_gradient)
        last_strength = where(edge, strength, last_strength)
        offset, strength = where(ridge, middle, offset), where(ridge, joint, strength)
        bleed, glare = (
            where(ridge, 0, load(samples.bleed, (k, place))),
            where(ridge, 0, load(samples.glare, (k, place))),
        )
        clutter += strength
        clear = edge & (kind == OUTLINE) & (abs(gradient) > _CLEAR)
        strength = where(clear, where(outer_seen, strength * _INSIDE, max(strength, sharpness * _OUTERMOST)), strength)
        outer_seen |= clear & (sharpness > 0.6)
        new, weakest = (strength, offset, bleed, glare), min(one[0], min(two[0], three[0]))
        first = (strength > weakest) & (one[0] == weakest)
        second = (strength > weakest) & (two[0] == weakest) & ~first
        third = (strength > weakest) & ~(first | second)
        one, two, three = _replaced(one, new, first), _replaced(two, new, second), _replaced(three, new, third)
    for slot, (strength, offset, bleed, glare) in enumerate((one, two, three)):
        store(lines.strength, (slot, i), strength)
        store(lines.offset, (slot, i), offset)
        store(lines.bleed, (slot, i), bleed)
        store(lines.glare, (slot, i), glare)
    length_px = (2 * load(lines.span, i) - 1) * step / abs(load(samples.normal, place))
    store(lines.clutter, i, clutter / length_px)


@inlined
def _replaced(old: tuple[Lanes, ...], new: tuple[Lanes, ...], flags: Lanes) -> tuple[Lanes, ...]:
    first_two = where(flags, new[0], old[0]), where(flags, new[1], old[1])
    return (*first_two, where(flags, new[2], old[2]), where(flags, new[3], old[3]))
