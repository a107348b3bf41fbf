"""Lens models and camera matrices, as calibration tools name and write them."""

from collections.abc import Sequence
from typing import Literal

from berthsight.datasets.text import plain_key
from berthsight.errors import InputError

Lens = Literal["pinhole", "fisheye"]

_PINHOLE_MODELS = {
    *("", "none", "pinhole", "plumbbob", "rationalpolynomial", "radtan", "radialtangential", "brownconrady", "opencv"),
    *("perspectiveprojwithdistortion", "perspectiveprojwithoutdistortion"),
}
_FISHEYE_MODELS = {"equidistant", "equi", "fisheye", "opencvfisheye", "projwithkannalabrandtdistortion"}
# Skew shifts a pixel by this much at most, at 45 degrees off the axis, and is still passed over.
_HARMLESS_SKEW_PX = 0.5


def lens_named(name: str) -> Lens:
    if plain_key(name) not in _PINHOLE_MODELS | _FISHEYE_MODELS:
        raise InputError(
            f"the lens model {name!r} is not supported; calibrate with a pinhole "
            "(radial-tangential or rational) or an equidistant fisheye model"
        )
    return "fisheye" if plain_key(name) in _FISHEYE_MODELS else "pinhole"


def pinhole_of(numbers: Sequence[float], kind: str = "camera") -> tuple[float, float, float, float]:
    """`fx fy cx cy` of a 3 by 3 camera matrix, or of a projection matrix, which may have a fourth column."""
    if kind == "projection" and len(numbers) == 12:
        numbers = [number for index, number in enumerate(numbers) if index % 4 < 3]
    if len(numbers) != 9:
        shape = "3 by 4" if kind == "projection" else "3 by 3"
        raise InputError(f"the {kind} matrix must be {shape}, but holds {len(numbers)} numbers")
    if list(numbers[6:]) != [0, 0, 1] or numbers[3] != 0:
        cause = "looks transposed" if numbers[2] == numbers[5] == 0 and numbers[8] == 1 else "is not a pinhole's"
        raise InputError(f"the {kind} matrix {cause}; its rows must be (fx 0 cx), (0 fy cy), (0 0 1)")
    if abs(numbers[1]) > _HARMLESS_SKEW_PX:
        raise InputError(f"the {kind} matrix has a skew of {numbers[1]:g}; calibrate with skew fixed at 0")
    return numbers[0], numbers[4], numbers[2], numbers[5]


def require_coefficients(numbers: Sequence[float], lens: Lens) -> tuple[float, ...]:
    """Coefficients in OpenCV's order, if the lens has so many; none, if all are zero."""
    if not any(numbers):
        return ()
    if len(numbers) not in ((4, 5, 8, 12, 14) if lens == "pinhole" else (4, 5)):
        expected = "4, 5, 8 or 12" if lens == "pinhole" else "4"
        raise InputError(f"a {lens} lens has {expected} distortion coefficients, not {len(numbers)}")
    return tuple(numbers)
