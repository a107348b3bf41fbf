"""Finding the target's markers in a frame, and their corners to a fraction of a pixel."""

import cv2
import numpy as np

from berthsight.fitting.markers import Corners
from berthsight.fitting.pyramid import LINEAR_LIGHT
from berthsight.geometry.camera import Camera
from berthsight.models.markers import dictionary_of
from berthsight.models.model import TargetModel
from berthsight.numerics.arrays import Array

SMALLEST_MARKER_PX = 10
# Each side is crossed at these shares of its length. A crossing reaches so many pixels each way, or this share of a
# cell.
_ALONG, _ACROSS, _REACH_PX, _REACH_CELLS = np.linspace(0.15, 0.85, 12), np.linspace(-1, 1, 13), 3.5, 0.7
# A frame with more copies of one marker than this is of something else.
_MOST_COPIES = 4
_GROWTH_PX = 0.8
# Outlines within this share of their length are one. At OpenCV's default, a white margin against the sky hides its
# marker.
_SAME_OUTLINE = 0.03


def read_markers(model: TargetModel, camera: Camera, image: Array) -> list[Corners]:
    """Whatever reads as one of them, the largest first. A copy of a marker elsewhere is listed too."""
    found, options = [], cv2.aruco.DetectorParameters()
    options.minMarkerDistanceRate = _SAME_OUTLINE
    for family in dict.fromkeys(marker.family for marker in model.markers):
        dictionary = dictionary_of(family)
        quads, ids, _ = cv2.aruco.ArucoDetector(dictionary, options).detectMarkers(image)
        numbers = [] if ids is None else ids.ravel().tolist()
        for marker in (each for each in model.markers if each.family == family):
            copies = [quad[0].astype(float) for quad, number in zip(quads, numbers, strict=True) if number == marker.id]
            for pixels in copies[:_MOST_COPIES]:
                hidden = camera.mask is not None and camera.mask.hides(pixels).any()
                if not hidden and (slopes := _refined(camera, image, pixels, dictionary.markerSize + 2)) is not None:
                    found.append(Corners(marker, camera.project(np.column_stack((slopes, np.ones(4)))), slopes))
    return sorted(found, key=lambda each: -cv2.contourArea(each.pixels.astype(np.float32)))


def _refined(camera: Camera, image: Array, pixels: Array, cells: int) -> Array | None:
    """(4, 2) slopes where the lines of its sides meet. A side is where the light is half way from black to white."""
    # OpenCV's outline runs through the middles of the outermost black pixels.
    outwards = pixels - pixels.mean(axis=0)
    pixels = pixels + _GROWTH_PX * outwards / np.hypot(*outwards.T)[:, None]
    corners, lengths_px = camera.unproject(pixels), np.hypot(*(np.roll(pixels, -1, axis=0) - pixels).T)
    reach_px = min(_REACH_PX, max(_REACH_CELLS * lengths_px.min() / cells, 1.5))
    for _ in range(2):
        sides = np.roll(corners, -1, axis=0) - corners
        places = camera.project(corners[:, None] + _ALONG[:, None] * sides[:, None]).reshape(4, -1, 2)
        if not np.isfinite(places).all():
            return None
        along = places[:, -1] - places[:, 0]
        outwards = reach_px * along[:, ::-1] * (1, -1) / np.hypot(*along.T)[:, None]
        samples = places[:, :, None] + _ACROSS[:, None] * outwards[:, None, None]
        light = _light_at(image, samples.reshape(-1, len(_ACROSS), 2)).reshape(4, len(_ALONG), -1)
        # The inner end of a crossing may be on a white cell of the code.
        darkest = light[..., : len(_ACROSS) // 2 + 1].argmin(axis=2)[..., None]
        black = np.take_along_axis(light, darkest, axis=2)
        light, contrast = np.where(np.arange(len(_ACROSS)) < darkest, black, light), light[..., -1] - black[..., 0]
        white_share = ((light[..., 1:] + light[..., :-1]) / 2 - black).mean(axis=2) / np.maximum(contrast, 1e-6)
        edges = places + np.clip(1 - 2 * white_share, -1, 1)[..., None] * outwards[:, None]
        lines = np.array(
            [_line(camera.unproject(each), weights) for each, weights in zip(edges, contrast, strict=True)]
        )
        corners = np.cross(np.roll(lines, 1, axis=0), lines)
        corners /= np.where(corners[:, 2:] == 0, np.nan, corners[:, 2:])
    moved_px = np.hypot(*(camera.project(corners) - pixels).T).max()
    return corners[:, :2].copy() if moved_px < 2 * reach_px + 0.03 * lengths_px.max() else None


def _light_at(image: Array, pixels: Array) -> Array:
    x, y = np.clip(pixels, 0, (image.shape[1] - 1.001, image.shape[0] - 1.001)).transpose(2, 0, 1)
    column, row, across, down = x.astype(int), y.astype(int), x % 1, y % 1
    upper, lower = (
        LINEAR_LIGHT[image[rows, column]] * (1 - across) + LINEAR_LIGHT[image[rows, column + 1]] * across
        for rows in (row, row + 1)
    )
    return upper * (1 - down) + lower * down


def _line(rays: Array, contrasts: Array) -> Array:
    """(3,) the line through (n, 3) rays. A shadow's edge spoils a few crossings, so those with the odd contrast go."""
    usual = np.median(contrasts)
    weights = 1 / (1 + (3 * (contrasts - usual) / max(abs(usual), 1e-6)) ** 4)
    centred = np.nan_to_num(rays[:, :2] - (middle := weights @ rays[:, :2] / weights.sum()))
    normal = np.linalg.eigh(centred.T * weights @ centred)[1][:, 0]
    return np.append(normal, -normal @ middle)
