"""Tools' own ways of writing a table, each rewritten in the form that the others share."""

import re
from contextlib import suppress
from typing import Any

import numpy as np

from berthsight.datasets.calibrations.keys import role_of
from berthsight.datasets.text import plain_key
from berthsight.errors import InputError

# COLMAP's models that are one of OpenCV's, with their parameters.
_COLMAP_MODELS = {
    "SIMPLE_PINHOLE": "f cx cy",
    "PINHOLE": "fx fy cx cy",
    "SIMPLE_RADIAL": "f cx cy k1",
    "RADIAL": "f cx cy k1 k2",
    "OPENCV": "fx fy cx cy k1 k2 p1 p2",
    "FULL_OPENCV": "fx fy cx cy k1 k2 p1 p2 k3 k4 k5 k6",
    "SIMPLE_FISHEYE": "f cx cy",
    "FISHEYE": "fx fy cx cy",
    "SIMPLE_RADIAL_FISHEYE": "f cx cy k1",
    "RADIAL_FISHEYE": "f cx cy k1 k2",
    "OPENCV_FISHEYE": "fx fy cx cy k1 k2 k3 k4",
}
# ViSP notes the sensor that its image came from, but its numbers are for the image.
_VISP_SENSOR_KEYS = ("subsampling_width", "subsampling_height", "full_width", "full_height")
# MATLAB's names, in its own case, which no other tool shares.
_MATLAB_PINHOLE = {"FocalLength", "PrincipalPoint", "K", "IntrinsicMatrix"}
_MATLAB_OWN = {*_MATLAB_PINHOLE - {"K"}, "ImageSize", "RadialDistortion", "TangentialDistortion"}
# These repeat the rest, or say how it was fitted.
_MATLAB_NOTES = {"Intrinsics", "NumRadialDistortionCoefficients", "EstimateSkew", "EstimateTangentialDistortion"}


def in_common_form(table: dict[str, Any]) -> dict[str, Any]:
    for rewritten in (_from_dotted, _from_stereo, _from_visp, _from_colmap, _from_matlab, _from_open3d):
        table = rewritten(table)
    return table


def _from_dotted(table: dict[str, Any]) -> dict[str, Any]:
    """ORB-SLAM's `Camera.fx`."""
    if not any("." in key for key in table):
        return table
    plain: dict[str, Any] = {}
    nested: dict[str, dict[str, Any]] = {}
    for key, value in table.items():
        if (parts := re.fullmatch(r"(\w+)\.([A-Za-z].*)", key)) and parts[1] not in table:
            nested.setdefault(parts[1], {})[parts[2]] = value
        else:
            plain[key] = value
    return plain | nested


def _from_stereo(table: dict[str, Any]) -> dict[str, Any]:
    """OpenCV's M1, D1, R1 and P1, then M2 and so on."""
    plain, sides = dict(table), dict[str, dict[str, Any]]()
    for key, value in table.items():
        parts = re.fullmatch("(.+)([0-9]|left|right)", plain_key(key)) if isinstance(value, dict | list) else None
        name = parts and ("k" if parts[1] == "m" else parts[1])
        if parts and name and role_of("", name) and (isinstance(value, list) or "data" in value):
            sides.setdefault(parts[2], {})[name] = plain.pop(key)
    is_stereo = any(role_of("", name) == "matrix" for side in sides.values() for name in side)
    return sides | plain if is_stereo and not sides.keys() & plain.keys() else table


def _from_visp(table: dict[str, Any]) -> dict[str, Any]:
    """A `model` without distortion, and a longer one with."""
    models = table.get("model")
    models = models if isinstance(models, list) else [models]
    if not (models and all(isinstance(model, dict) and "u0" in model for model in models)):
        return table
    return {key: value for key, value in table.items() if key not in _VISP_SENSOR_KEYS} | {
        "model": max(models, key=len)
    }


def _from_colmap(table: dict[str, Any]) -> dict[str, Any]:
    model, values = table.get("model"), table.get("params")
    if not (isinstance(model, str) and model.isupper() and isinstance(values, list)):
        return table
    rest = {key: value for key, value in table.items() if key not in ("model", "params")}
    if model not in _COLMAP_MODELS:
        # It stays a camera, to be refused for its model if it is the one chosen.
        return rest | {"distortion_model": f"COLMAP's {model}", "intrinsics": values}
    names = _COLMAP_MODELS[model].split()
    try:
        named = dict(zip(names, map(float, values), strict=True))
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"COLMAP's {model} takes the numbers {', '.join(names)}, with decimal points") from None
    if "f" in named:
        named["fx"] = named["fy"] = named.pop("f")
    # COLMAP puts the first pixel's centre at (0.5, 0.5).
    named["cx"], named["cy"] = named["cx"] - 0.5, named["cy"] - 0.5
    return rest | named | {"distortion_model": "equidistant" if "FISHEYE" in model else "plumb_bob"}


def _from_matlab(table: dict[str, Any]) -> dict[str, Any]:
    """It counts pixels from 1 and gives a size as rows and columns. Its older matrix is the transpose of the usual."""
    if "MappingCoefficients" in table:
        return {"distortion_model": "MATLAB's fisheyeIntrinsics (Scaramuzza)", "K": table["MappingCoefficients"]}
    if not (table.keys() & _MATLAB_PINHOLE and len(table.keys() & _MATLAB_OWN) > 1):
        return table

    def numbers(key: str, *shape: int) -> Any:
        try:
            return _array(table[key]).reshape(shape)
        except (TypeError, ValueError, OverflowError):
            raise InputError(f"MATLAB's `{key}` must be {' by '.join(map(str, shape))} numbers") from None

    rest = {key: value for key, value in table.items() if key not in (*_MATLAB_PINHOLE, *_MATLAB_NOTES, "ImageSize")}
    for key in table.keys() & {"K", "IntrinsicMatrix"}:
        matrix = numbers(key, 3, 3)
        matrix = matrix.T if matrix[2, :2].any() and not matrix[:2, 2].any() else matrix
        matrix[:2, 2] -= 1
        rest = {key: matrix.tolist()} | rest
    if table.keys() >= {"FocalLength", "PrincipalPoint"}:
        (fx, fy), (cx, cy) = numbers("FocalLength", 2).tolist(), (numbers("PrincipalPoint", 2) - 1).tolist()
        rest |= {"fx": fx, "fy": fy, "cx": cx, "cy": cy}
    if table.get("ImageSize"):
        rest["ImageSize"] = numbers("ImageSize", 2)[::-1].tolist()
    # Only `cameraIntrinsicsKB` has these. Any other of MATLAB's lenses has radial and tangential ones.
    if "DistortionCoefficients" in table and "RadialDistortion" not in table and "PrincipalPoint" in table:
        rest = {"distortion_model": "equidistant"} | rest
    return rest


def _from_open3d(table: dict[str, Any]) -> dict[str, Any]:
    """Its matrix is listed column by column."""
    with suppress(KeyError, TypeError, ValueError, OverflowError):
        matrix = _array(table["intrinsic_matrix"]).reshape(3, 3)
        if matrix[2, :2].any() and not matrix[:2, 2].any():
            return table | {"intrinsic_matrix": matrix.T.tolist()}
    return table


def _array(value: Any) -> Any:
    """Of a few numbers, in rows or not. YAML's aliases can make a list too vast to look through."""
    rows = [row if isinstance(row, list) else [row] for row in value[:10]] if isinstance(value, list) else [[value]]
    return np.array([float(number) for row in rows for number in row[:10]])
