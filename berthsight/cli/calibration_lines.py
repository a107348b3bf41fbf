"""What `berthsight inspect` prints of a calibration file."""

import logging
import math
from pathlib import Path
from typing import Any

import numpy as np

from berthsight.cli import options
from berthsight.datasets.camera_files import PLAIN_SUFFIXES, STRUCTURED_SUFFIXES, Calibration, read_calibration
from berthsight.datasets.text import printable
from berthsight.errors import InputError
from berthsight.geometry.camera import Camera
from berthsight.geometry.rim import fisheye_profile

_COEFFICIENTS = {"pinhole": "k1 k2 p1 p2 k3 k4 k5 k6 s1 s2 s3 s4", "fisheye": "k1 k2 k3 k4"}

_log = logging.getLogger(__name__)


def calibration_in(
    path: Path, name: str | None, size: tuple[int, int] | None, rectified: bool | None
) -> Calibration | None:
    """None for a file that neither is one nor is named like one, and so may be a damaged model."""
    try:
        return read_calibration(path, name, size, rectified)
    except InputError:
        if path.suffix.lower() in STRUCTURED_SUFFIXES + PLAIN_SUFFIXES:
            raise
        return None


def print_calibration(calibration: Calibration, size_given: bool, as_json: bool) -> None:
    for warning in calibration.warnings:
        _log.warning("%s", warning)
    reading, camera = calibration.reading, calibration.reading.camera
    sized, field = reading.size_stated or size_given, _field_deg(camera)
    if as_json:
        line: dict[str, Any] = {"name": calibration.name, "cameras": calibration.names}
        line |= {"width": camera.width if sized else None, "height": camera.height if sized else None}
        line |= {key: getattr(camera, key) for key in ("fx", "fy", "cx", "cy", "lens", "distortion")}
        keys = [key.strip("`") for key in reading.used]
        options.print_json(line | {"field_of_view_deg": field, "keys": keys, "warnings": calibration.warnings})
        return
    size = f"{camera.width}x{camera.height}"
    coefficients = zip(_COEFFICIENTS[camera.lens].split(), camera.distortion, strict=False)
    rows = {
        "Size": size if sized else f"not stated; the principal point suggests about {size}",
        "Focal length": f"fx = {camera.fx:.8g}, fy = {camera.fy:.8g} px",
        "Principal point": f"cx = {camera.cx:.8g}, cy = {camera.cy:.8g} px, with pixel centres on integers",
        "Field of view": "{:.1f} by {:.1f} degrees".format(*field).replace("nan", "unknown"),
        "Lens": "fisheye (equidistant)" if camera.lens == "fisheye" else "pinhole",
        "Distortion": ", ".join(f"{name} = {value:.8g}" for name, value in coefficients) or "none",
        "From the keys": ", ".join(reading.used).replace("`", ""),
    }
    print(printable(f"Calibration of {calibration.name}"))
    options.print_table([(name, printable(text)) for name, text in rows.items()])


def _field_deg(camera: Camera) -> list[float]:
    """Across and down through the principal point; NaN where the lens's model does not reach the edge."""
    right, bottom = camera.width - 0.5, camera.height - 0.5
    if camera.lens == "fisheye":
        angles, radii = fisheye_profile(camera)
        reaches = np.array([[camera.cx + 0.5, right - camera.cx], [camera.cy + 0.5, bottom - camera.cy]])
        reaches /= [[camera.fx], [camera.fy]]
        return np.degrees(np.sign(reaches) * np.interp(abs(reaches), radii, angles, right=np.nan)).sum(axis=1).tolist()
    rays = camera.unproject(np.array([[-0.5, camera.cy], [right, camera.cy], [camera.cx, -0.5], [camera.cx, bottom]]))
    return [math.degrees(math.atan(rays[2 * axis + 1, axis]) - math.atan(rays[2 * axis, axis])) for axis in (0, 1)]
