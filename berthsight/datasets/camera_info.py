"""ROS's `sensor_msgs/CameraInfo` as a camera, whether it came in a file, a bag or a message."""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from berthsight.datasets.calibrations.lenses import lens_named, pinhole_of, require_coefficients
from berthsight.datasets.calibrations.plausibility import doubts_about
from berthsight.errors import InputError
from berthsight.geometry.camera import Camera

# Raw and rectified frames that differ by less than this, anywhere, need not be told apart.
_SAME_VIEW_PX = 0.5
# A rectifying rotation of less than this is below a pose's own error.
_SAME_AXES_RAD = 2e-3

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Readout:
    """The part of the calibrated sensor that the frames hold."""

    binning: tuple[int, int] = (0, 0)
    """Sensor pixels to a frame's pixel, across and down. 0 means 1."""
    roi: tuple[int, int, int, int] = (0, 0, 0, 0)
    """`x_offset, y_offset, width, height`, before binning. No width and height means the whole sensor."""

    def applied(self, camera: Camera) -> Camera:
        across, down = (factor or 1 for factor in self.binning)
        left, top, width, height = self.roi
        if not width and not height:
            width, height = camera.width, camera.height
        if min(across, down) < 1:
            raise InputError(f"the binning cannot be {across} by {down}")
        if min(left, top) < 0 or min(width, height) < 1 or left + width > camera.width or top + height > camera.height:
            raise InputError(
                f"the roi of {width}x{height} at ({left}, {top}) is not within the {camera.width}x{camera.height} "
                "sensor; it is given before binning"
            )
        # A binned pixel's centre is the middle of the sensor pixels that it covers.
        cx, cy = (camera.cx - left - (across - 1) / 2) / across, (camera.cy - top - (down - 1) / 2) / down
        fx, fy = camera.fx / across, camera.fy / down
        return replace(camera, width=width // across, height=height // down, fx=fx, fy=fy, cx=cx, cy=cy)


def camera_from_info(
    width: int,
    height: int,
    k: ArrayLike,
    d: ArrayLike = (),
    distortion_model: str = "",
    p: ArrayLike = (),
    *,
    r: ArrayLike = (),
    binning: tuple[int, int] = (0, 0),
    roi: tuple[int, int, int, int] = (0, 0, 0, 0),
    rectified: bool | None = None,
    source: str = "the camera_info",
) -> Camera:
    """The camera of the frames that a CameraInfo goes with. `binning` and `roi` are as in `Readout`.

    `rectified` takes P and no distortion. False takes K and D; so does None, with a warning if P differs.
    """
    matrix, coefficients, projection, turn = (np.ravel(each).astype(float).tolist() for each in (k, d, p, r))
    try:
        if rectified:
            camera = rectified_camera((width, height), projection)
            doubts = list(rectified_doubts(None, projection, turn))
        else:
            lens = lens_named(distortion_model, any(coefficients))
            camera = Camera(
                int(width), int(height), *pinhole_of(matrix), require_coefficients(coefficients, lens), lens
            )
            doubts = list(rectified_doubts(camera, projection, turn)) if rectified is None else []
        for doubt in (*doubts, *doubts_about(camera)):
            _log.warning("%s: %s", source, doubt)
        return Readout(binning, roi).applied(camera)
    except InputError as error:
        raise InputError(f"{source}: {error}") from error


def rectified_camera(size: tuple[int, int], p: Sequence[float]) -> Camera:
    """The ideal camera of frames that were rectified to the projection matrix `p`."""
    if not any(p):
        raise InputError("--rectified needs a projection matrix (P), as ROS saves one, and there is none")
    return Camera(int(size[0]), int(size[1]), *pinhole_of(p, "projection"))


def rectified_doubts(raw: Camera | None, p: Sequence[float], r: Sequence[float]) -> Iterator[str]:
    """What to know of using P and R; or of using `raw` instead, since nothing in a frame says which it needs."""
    if raw is None:
        if len(p) == 12 and (p[3] or p[7]):
            yield "it is one of a stereo pair: poses are from this camera, without P's baseline"
        if len(r) == 9 and any(r) and (angle := math.acos(np.clip((sum(r[::4]) - 1) / 2, -1, 1))) > _SAME_AXES_RAD:
            yield f"poses are in the rectified axes, which R turns by {math.degrees(angle):.2g} degrees"
    elif len(p) in (9, 12) and any(p):
        fx, cx, fy, cy = p[0], p[2], p[len(p) // 3 + 1], p[len(p) // 3 + 2]
        moved = max(abs(fx / raw.fx - 1) * raw.width / 2, abs(fy / raw.fy - 1) * raw.height / 2)
        if not raw.is_ideal or moved + math.hypot(cx - raw.cx, cy - raw.cy) > _SAME_VIEW_PX:
            yield (
                f"using K (fx {raw.fx:.5g}) and its distortion, as for raw frames. For rectified ones, such as "
                f"image_rect, give --rectified to use P (fx {fx:.5g}); --raw says that they are not"
            )
