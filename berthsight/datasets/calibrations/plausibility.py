"""Signs that a camera's numbers are in another unit, or are for other frames."""

import math
from collections.abc import Iterator

from berthsight.geometry.camera import Camera

# The widest horizontal fields that such lenses are made with.
_WIDEST_DEG = {"pinhole": 135.0, "fisheye": 280.0}
# How far the principal point lies from the middle, as a share of the side, before it is doubted. A lens that is out of
# centre can reach a sixth. Where no size is stated, nothing else would show that the frames were resized.
_OFF_CENTRE_SHARE, _OFF_CENTRE_SHARE_UNSIZED = 0.22, 0.07
# Analogue video has the least square pixels, at 1.1.
_MOST_ASPECT = 1.2


def doubts_about(camera: Camera, size_stated: bool = True) -> Iterator[str]:
    if doubt := doubt_of_focal_length(camera):
        yield doubt
    if max(camera.fx / camera.fy, camera.fy / camera.fx) > _MOST_ASPECT:
        yield f"fx is {camera.fx:g} and fy {camera.fy:g}, but most pixels are square; were the frames stretched?"
    off_centre = max(abs((camera.cx + 0.5) / camera.width - 0.5), abs((camera.cy + 0.5) / camera.height - 0.5))
    if off_centre > (_OFF_CENTRE_SHARE if size_stated else _OFF_CENTRE_SHARE_UNSIZED):
        place = "lies outside" if off_centre > 0.5 else "is far from the middle of"
        yield (
            f"the principal point ({camera.cx:g}, {camera.cy:g}) {place} the {camera.width}x{camera.height} image, and "
            f"suggests a calibration made at about {2 * camera.cx + 1:.0f}x{2 * camera.cy + 1:.0f}; "
            "if the frames were resized or cropped since, every pose will be wrong"
        )


def doubt_of_focal_length(camera: Camera) -> str | None:
    slope = camera.width / 2 / camera.fx
    if math.degrees(2 * (math.atan(slope) if camera.lens == "pinhole" else slope)) <= _WIDEST_DEG[camera.lens]:
        return None
    field = (
        f"a {math.degrees(2 * math.atan(slope)):.0f}-degree field" if camera.lens == "pinhole" else "no lens's field"
    )
    return (
        f"a focal length of {camera.fx:g} px gives {field}, which suggests millimetres; "
        "divide it by the size of a pixel in millimetres"
    )
