"""Lens models and camera matrices, as calibration tools name and write them."""

import re
from collections.abc import Sequence
from typing import Literal

from berthsight.datasets.text import plain_key
from berthsight.errors import InputError

Lens = Literal["pinhole", "fisheye"]

_PINHOLE_MODELS = re.compile(
    "|none|pinhole|perspective|rectified|plumbbob|rational(polynomial)?|(pinhole)?radtan[458]?|radialtangential|"
    "(modified)?brown(conrady)?|(full)?opencv|perspectiveprojwith(out)?distortion"
)
_FISHEYE_MODELS = re.compile(
    "(pinhole)?equi(distant)?|(opencv)?fisheye|kb4|kannalabrandt[48]?|projwithkannalabrandtdistortion"
)
# RealSense's coefficients that undistort. Most of its cameras give them as zeros.
_INVERSE_MODEL = "inversebrownconrady"
# Models that are known, and are neither of OpenCV's.
_OTHER_MODELS = re.compile(
    "mei|ds|e?ucm|(pinhole)?fov|atan|ftheta|division|(omni|ocam|scaramuzza|unified|doublesphere|equirect|spherical|"
    "equisolid|stereographic|orthographic|telecentric|cahv|.*fisheye|.*kannala|.*brownconrady).*"
)
# Skew shifts a pixel by this much at most, at 45 degrees off the axis, and is still passed over.
_HARMLESS_SKEW_PX = 0.5


def _bare(name: str) -> str:
    return re.sub("^(rs2)?distortion", "", plain_key(name))


def is_lens_model(name: str) -> bool:
    """Whether a word names one, supported or not."""
    bare = _bare(name)
    return bool(bare) and any(each.fullmatch(bare) for each in (_PINHOLE_MODELS, _FISHEYE_MODELS, _OTHER_MODELS))


def lens_named(name: str, distorts: bool = True) -> Lens:
    if _FISHEYE_MODELS.fullmatch(_bare(name)):
        return "fisheye"
    if _PINHOLE_MODELS.fullmatch(_bare(name)) or (_bare(name) == _INVERSE_MODEL and not distorts):
        return "pinhole"
    raise InputError(
        f"the lens model {name!r} is not supported; calibrate with a pinhole "
        "(radial-tangential or rational) or an equidistant fisheye model"
    )


def pinhole_of(numbers: Sequence[float], kind: str = "camera") -> tuple[float, float, float, float]:
    """`fx fy cx cy` of a 3 by 3 camera matrix, or of a projection matrix, which may have a fourth column."""
    if kind == "projection" and len(numbers) == 12:
        numbers = [number for index, number in enumerate(numbers) if index % 4 < 3]
    if len(numbers) != 9:
        shape = "3 by 4" if kind == "projection" else "3 by 3"
        raise InputError(f"the {kind} matrix must be {shape}, but holds {len(numbers)} numbers")
    if not any(numbers):
        raise InputError(f"the camera is not calibrated: its {kind} matrix is all zeros")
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
    if any(numbers[12:]):
        raise InputError("a tilted sensor (the 13th and 14th coefficients) is not supported; calibrate without it")
    return tuple(numbers)
