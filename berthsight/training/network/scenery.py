"""What lies behind and before the target in the network's frames, and what a camera makes of it all."""

import math

import cv2
import numpy as np

from berthsight.models.network import CROP_PX
from berthsight.numerics.arrays import Array
from berthsight.training.network.textures import Textures, log_uniform, smooth_noise

_SIZE = (CROP_PX, CROP_PX)
# The share of backgrounds that come from the user's own pictures, if there are any.
_OWN_SHARE = 0.45


def random_background(textures: Textures, rng: np.random.Generator) -> Array:
    """(128, 128) float32 light, where the target's bright parts are 1: black sky, the Earth, or a room's clutter."""
    kind = rng.random()
    if textures.pictures and rng.random() < _OWN_SHARE:
        light = _patch(textures.pictures, rng) * log_uniform(rng, 0.1, 4)
    elif kind < 0.38:
        light = _patch(textures.clouds, rng) * log_uniform(rng, 0.02, 5)
        if rng.random() < 0.3:
            light *= _limb(rng)
    elif kind < 0.58:
        light = _patch(textures.clutter, rng) * log_uniform(rng, 0.1, 2.5)
    else:
        light = np.exp(0.6 * smooth_noise(rng, CROP_PX, 70)) * log_uniform(rng, 1e-5, 0.05)
    if rng.random() < 0.1:
        _add_bars(light, int(rng.integers(1, 6)), rng)
    return light


def photograph(light: Array, textures: Textures, rng: np.random.Generator) -> Array:
    """Float32 grey levels; -1 past the frame's border or under a mask."""
    if rng.random() < 0.06:
        _add_bars(light, int(rng.integers(1, 3)), rng)
    # The target's lit parts often saturate, but a camera is seldom left to saturate half of its picture.
    light = light * min(log_uniform(rng, 0.06, 5), rng.uniform(0.2, 0.75) / (float(np.median(light[::8, ::8])) + 1e-6))
    if rng.random() < 0.3:
        bloom = cv2.GaussianBlur(cv2.resize(light, (32, 32), interpolation=cv2.INTER_AREA), (0, 0), rng.uniform(0.5, 4))
        light += cv2.resize(bloom, _SIZE) * log_uniform(rng, 0.002, 0.2)
    # A large target is clipped and encoded before it is shrunk to a crop, and a small one is blurred first.
    small = rng.random() < 0.3
    if small:
        light = cv2.GaussianBlur(light, (0, 0), log_uniform(rng, 0.4, 1.3))
    if rng.random() < 0.08:
        light = cv2.filter2D(light, -1, _streak(rng))
    grey: Array = cv2.pow(np.clip(light + log_uniform(rng, 1e-4, 0.02), 0, 1), 1 / max(rng.uniform(0.6, 2.4), 1)) * 255
    top, left = rng.integers(0, len(textures.grain) - CROP_PX, 2)
    grey += textures.grain[top : top + CROP_PX, left : left + CROP_PX] * log_uniform(rng, 0.3, 5)
    grey = np.maximum(cv2.GaussianBlur(grey, (0, 0), log_uniform(rng, 0.3, 1.0 if small else 0.6)), 0)
    if rng.random() < 0.15:
        np.rot90(grey, int(rng.integers(4)))[: rng.integers(6, 50)] = -1
    if rng.random() < 0.03:
        start, end = rng.integers(0, CROP_PX, (2, 2)).tolist()
        cv2.line(grey, start, end, -1, int(rng.integers(2, 30)))
    return grey


def _patch(pictures: list[Array], rng: np.random.Generator) -> Array:
    picture = pictures[rng.integers(len(pictures))]
    step, angle = log_uniform(rng, 0.55, 2.0) * max(min(picture.shape) / 400, 0.2), rng.uniform(0, math.tau)
    along, across = step * math.cos(angle), step * math.sin(angle)
    row, column = rng.uniform(0.25, 0.75, 2) * picture.shape
    middle = CROP_PX / 2
    place = [[along, -across, column - middle * (along - across)], [across, along, row - middle * (across + along)]]
    flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    return cv2.warpAffine(picture, np.array(place), _SIZE, flags=flags, borderMode=cv2.BORDER_REFLECT)


def _limb(rng: np.random.Generator) -> Array:
    """1 on the ground and 0 in the sky, with a sharp horizon or a slow dusk between."""
    angle, line = rng.uniform(0, math.tau), np.arange(CROP_PX, dtype=np.float32) - CROP_PX / 2
    height = line * math.cos(angle) + line[:, None] * math.sin(angle) + rng.uniform(-60, 60)
    return np.clip(height / log_uniform(rng, 1.5, 120) + 0.5, 0, 1) ** 2


def _add_bars(light: Array, count: int, rng: np.random.Generator) -> None:
    for start, end in rng.integers(-30, CROP_PX + 30, (count, 2, 2)).tolist():
        cv2.line(light, start, end, log_uniform(rng, 0.005, 1.5), round(log_uniform(rng, 1, 18)))


def _streak(rng: np.random.Generator) -> Array:
    """The blur of a moving target."""
    angle, reach = rng.uniform(0, math.pi), log_uniform(rng, 1.5, 6)
    x, y = round(reach * math.cos(angle)), round(reach * math.sin(angle))
    streak = np.zeros((2 * abs(y) + 1, 2 * abs(x) + 1), dtype=np.float32)
    cv2.line(streak, (abs(x) - x, abs(y) - y), (abs(x) + x, abs(y) + y), 1.0)
    return streak / streak.sum()
