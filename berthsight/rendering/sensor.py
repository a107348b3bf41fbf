"""From linear light to the grey levels that a camera gives: blur, exposure, gamma, noise and faults."""

import math
from dataclasses import dataclass
from enum import StrEnum
from functools import cache, lru_cache

import cv2
import numpy as np

from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import kernel

_NOISE_POOL = 1 << 18
# The tone curve is a table over the square root of the light, which keeps its steps fine near black.
_TONE_STEPS = 4096
# Automatic exposure puts this percentile of the target at this share of full scale, within these gains.
_METERED_PERCENTILE, _METERED_LEVEL, _GAIN_LIMITS = 97, 0.75, (0.3, 12.0)


class Fault(StrEnum):
    """What can go wrong with one frame."""

    BLACK = "black"
    WHITE = "white"
    STATIC = "static"
    GLARE = "glare"
    DEFOCUS = "defocus"
    SMEAR = "smear"
    HOT_PIXELS = "hot-pixels"
    LOST_ROWS = "lost-rows"

    @property
    def hides_everything(self) -> bool:
        return self in (Fault.BLACK, Fault.WHITE, Fault.STATIC)


@dataclass(frozen=True)
class Sensor:
    blur_px: float = 0.6
    """Standard deviation of the optics' blur, applied in linear light."""
    exposure: float | None = 1.0
    """Full scale is a radiance of `1 / exposure`. None meters on the target."""
    gamma: float = 2.2
    black_level: float = 5.0
    """The grey level of no light, which keeps the noise from being clipped."""
    noise_levels: float = 1.5
    """Standard deviation in grey levels at black. Shot noise raises it by half at white."""
    bloom: float = 0.0
    """The share of the light that is scattered into a halo some pixels wide."""
    fault: Fault | None = None


def expose(radiance: Array, coverage: Array, sensor: Sensor, seed: int) -> Array:
    """The (height, width) uint8 frame of a float32 scene, given the share of each pixel that is target."""
    rng = np.random.default_rng(seed)
    gain = _metered_gain(radiance, coverage) if sensor.exposure is None else sensor.exposure
    light = _spoil_light(radiance, sensor.fault, gain, rng)
    if sensor.bloom > 0:
        light = cv2.addWeighted(light, 1 - sensor.bloom, cv2.GaussianBlur(light, (0, 0), 3), sensor.bloom, 0)
    if sensor.blur_px > 0:
        size = 2 * math.ceil(3 * sensor.blur_px) + 1
        light = cv2.GaussianBlur(light, (size, size), sensor.blur_px)
    starts = rng.integers(0, _NOISE_POOL, (len(light), 2))
    tone = _tone_curve(sensor.gamma, sensor.black_level)
    frame = _digitise(light, gain, tone, sensor.noise_levels, _noise_pool(), starts)
    return _spoil_frame(frame, sensor.fault, rng)


def _metered_gain(radiance: Array, coverage: Array) -> float:
    target = radiance[::3, ::3][coverage[::3, ::3] > 0.5]
    if not target.size:
        return 1.0
    # A dark target must not burn out the Earth behind it.
    brightest = max(np.percentile(target, _METERED_PERCENTILE), np.percentile(radiance[::8, ::8], 80), 1e-6)
    return float(np.clip(_METERED_LEVEL / brightest, *_GAIN_LIMITS))


def _spoil_light(light: Array, fault: Fault | None, gain: float, rng: np.random.Generator) -> Array:
    height, width = light.shape
    if fault == Fault.DEFOCUS:
        return cv2.GaussianBlur(light, (0, 0), rng.uniform(2, 5))
    if fault == Fault.SMEAR:
        angle, reach = rng.uniform(0, np.pi), rng.uniform(3, 10)
        streak = np.zeros((21, 21), dtype=np.float32)
        steps = np.rint(np.linspace(-reach, reach, 60)[:, None] * (math.sin(angle), math.cos(angle))).astype(int)
        np.add.at(streak, tuple(10 + steps.T), 1 / len(steps))
        return cv2.filter2D(light, -1, streak)
    if fault == Fault.GLARE:
        x, y, radius = rng.uniform((0, 0, 0.1 * width), (width, height, 0.25 * width))
        squared = ((np.arange(width) - x) ** 2 + (np.arange(height)[:, None] - y) ** 2) / radius**2
        return (light + 4 / gain / (1 + squared) ** 2).astype(np.float32)
    return light


def _spoil_frame(frame: Array, fault: Fault | None, rng: np.random.Generator) -> Array:
    if fault in (Fault.BLACK, Fault.WHITE):
        frame[:] = 255 * (fault == Fault.WHITE)
    elif fault == Fault.STATIC:
        frame[:] = rng.integers(0, 256, frame.shape, dtype=np.uint8)
    elif fault == Fault.HOT_PIXELS:
        frame.flat[rng.integers(0, frame.size, frame.size // 1000)] = 255
    elif fault == Fault.LOST_ROWS:
        first = int(rng.uniform(0, 0.8) * len(frame))
        frame[first : first + len(frame) // 5] = 0
    return frame


@cache
def _noise_pool() -> Array:
    return np.random.default_rng(0).standard_normal(_NOISE_POOL, dtype=np.float32)


@lru_cache(maxsize=16)
def _tone_curve(gamma: float, black_level: float) -> Array:
    return (black_level + (255 - black_level) * np.linspace(0, 1, _TONE_STEPS + 1) ** (2 / gamma)).astype(np.float32)


@kernel
def _digitise(light: Array, gain: float, tone: Array, noise: float, pool: Array, starts: Array) -> Array:
    """Each row's noise is the sum of two runs from the pool, which is cheaper than drawing it and never repeats."""
    frame = np.empty(light.shape, dtype=np.uint8)
    last, sigma, scale = _NOISE_POOL - 1, np.float32(noise * math.sqrt(0.5)), np.float32(gain * _TONE_STEPS**2)
    steps = np.empty(light.shape[1], dtype=np.uint32)
    for row in range(light.shape[0]):
        first, second = starts[row, 0], starts[row, 1]
        for column in range(light.shape[1]):
            value = light[row, column] * scale
            value = min(value, np.float32(_TONE_STEPS**2)) if value > 0 else np.float32(0)
            steps[column] = np.int32(np.sqrt(value) + np.float32(0.5))
        for column in range(light.shape[1]):
            level = tone[steps[column]]
            draw = pool[np.uint32((first + column) & last)] + pool[np.uint32((second + column) & last)]
            level += sigma * (np.float32(1) + level * np.float32(0.5 / 255)) * draw + np.float32(0.5)
            frame[row, column] = np.int32(min(max(level, np.float32(0)), np.float32(255)))
    return frame
