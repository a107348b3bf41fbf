"""Labels as SPEED, SPEED+ and SPEED-UE-Cube keep them: a JSON list with an entry for each image."""

from pathlib import Path
from typing import Any

from berthsight.datasets.image_sets.samples import ImageFinder, LabelFormat, Sample, labelled_pose
from berthsight.datasets.text import plain_key
from berthsight.errors import InputError
from berthsight.geometry.camera import Camera
from berthsight.geometry.pose import finite_vector

# SPEED ships no calibration file. Its camera is a 17.6 mm lens on 5.86 micrometre pixels.
SPEED_CAMERA = Camera(1920, 1200, 0.0176 / 5.86e-6, 0.0176 / 5.86e-6, 960.0, 600.0)

_QUATERNION_KEYS = ("qvbs2tangotrue", "qvbs2tango")
_POSITION_KEYS = ("rvo2tovbstrue", "rvo2tovbs")


def is_speed_list(document: Any) -> bool:
    return isinstance(document, list) and any(
        isinstance(each, dict) and "filename" in _plain(each) for each in document
    )


def is_original_speed(document: list[Any], path: Path) -> bool:
    """SPEED spells its quaternion's key its own way, and keeps each list's images in a folder of that name."""
    return "qvbs2tango" in _plain(document[0]) or (path.parent / "images" / path.stem).is_dir()


def read_speed_labels(document: list[Any], path: Path, finder: ImageFinder, told: LabelFormat) -> list[Sample]:
    samples = []
    for number, entry in enumerate(document, 1):
        try:
            samples.append(_sample(entry, finder, told))
        except InputError as error:
            raise InputError(f"{path}, entry {number}: {error}") from error
    return samples


def _plain(entry: dict[str, Any]) -> dict[str, Any]:
    return {plain_key(key): value for key, value in entry.items() if value is not None}


def _sample(entry: Any, finder: ImageFinder, told: LabelFormat) -> Sample:
    fields = _plain(entry) if isinstance(entry, dict) else {}
    name = fields.get("filename")
    if not isinstance(name, str | int) or name == "":
        raise InputError("it has no `filename`")
    name, visible = str(name), fields.get("targetvisible", True)
    if visible not in (True, False):
        raise InputError(f"`target_visible` must be true or false, not {visible!r}")
    time_s = float(finite_vector([fields["times"]], 1, "time")[0]) if "times" in fields else None
    if not visible:
        return Sample(name, finder.claim(name), False, time_s=time_s)

    quaternion, position = (
        next((fields[key] for key in keys if key in fields), None) for keys in (_QUATERNION_KEYS, _POSITION_KEYS)
    )
    # The challenges' test lists name their images and withhold the poses.
    if quaternion is None and position is None and not any(isinstance(value, list | dict) for value in fields.values()):
        return Sample(name, finder.claim(name), time_s=time_s)
    if quaternion is None or position is None:
        raise InputError(f"a pose needs `q_vbs2tango_true` and `r_Vo2To_vbs_true`, and it has {', '.join(entry)}")
    pose = labelled_pose(quaternion, position, told.quaternion_order or "wxyz", told.units or "m")
    spin = fields.get("angularvelocitybodyrads")
    spin = None if spin is None else finite_vector(spin, 3, "angular velocity")
    sun = finite_vector(fields["suncamera"], 3, "Sun's direction") if "suncamera" in fields else None
    if sun is not None and not 0 < abs(sun).max() < 1e30:
        raise InputError(f"`sun_camera` must be a direction, not {sun.tolist()}")
    return Sample(name, finder.claim(name), True, (pose,), time_s, spin, sun_camera=sun)
