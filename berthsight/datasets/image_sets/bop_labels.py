"""The BOP benchmark's layout: splits of numbered scenes, each with its cameras, poses and images."""

import logging
import re
from functools import lru_cache
from pathlib import Path
from typing import Any

from berthsight.datasets.calibrations.entries import find_cameras
from berthsight.datasets.calibrations.reading import read_camera
from berthsight.datasets.frames import first_size
from berthsight.datasets.image_sets.samples import ImageSet, LabelFormat, Sample, labelled_matrix_pose
from berthsight.datasets.images import image_names
from berthsight.datasets.text import parse_json, read_text
from berthsight.errors import InputError

_CAMERAS, _POSES, _VISIBILITY = "scene_camera.json", "scene_gt.json", "scene_gt_info.json"

_log = logging.getLogger(__name__)


def bop_scenes(folder: Path) -> list[Path]:
    """The scenes of a data set's test split, of one split, or the one scene; none if the layout is another."""
    for depth in range(3):
        if scenes := sorted(file.parent for file in folder.glob("*/" * depth + _CAMERAS)):
            splits = sorted({scene.parent for scene in scenes}, key=lambda split: ("test" not in split.name, split))
            if len(splits) > 1:
                names = ", ".join(split.name for split in splits)
                _log.warning("%s holds several splits (%s); using %s", folder, names, splits[0].name)
            return [scene for scene in scenes if scene.parent == splits[0]]
    return []


def read_bop_set(path: Path, scenes: list[Path], told: LabelFormat, model_name: str) -> ImageSet:
    object_id = told.object_id if told.object_id is not None else _which_object(path, scenes, model_name)
    samples, size, unlabelled = [], None, 0
    for index, scene in enumerate(scenes):
        folder = next((scene / name for name in ("rgb", "gray") if (scene / name).is_dir()), None)
        if folder is None:
            raise InputError(f"the BOP scene {scene} has no `rgb` or `gray` folder")
        images = {int(Path(name).stem): folder / name for name in image_names(folder) if Path(name).stem.isdecimal()}
        if not images:
            raise InputError(f"{folder} holds no images")
        scene_size = first_size(list(images.values()))
        size = size or scene_size
        number = int(scene.resolve().name) if scene.resolve().name.isdecimal() else index
        found = _read_scene(scene, number, images, scene_size, object_id, told.units or "mm")
        samples += found
        unlabelled += len(images) - sum(sample.path is not None for sample in found)
    if not any(sample.labels for sample in samples) and (present := _objects(scenes)):
        raise InputError(f"{path} has no label for object {object_id}; choose one of {_listed(present)} with --object")
    alone = _objects(scenes) | _with_mesh(scenes) == {object_id}
    return ImageSet(path, "BOP", tuple(samples), size or (0, 0), unlabelled, object_id, only_object=alone)


def _by_image(path: Path) -> dict[int, Any] | None:
    if not path.exists():
        return None
    document = parse_json(read_text(path), path)
    if not isinstance(document, dict) or not all(key.isdecimal() and len(key) < 19 for key in document):
        raise InputError(f"{path} must map each image's number to its entry, as BOP's files do")
    return {int(key): value for key, value in document.items()}


def _instances(entry: Any, path: Path) -> list[dict[str, Any]]:
    if not isinstance(entry, list) or not all(isinstance(each, dict) for each in entry):
        raise InputError(f"{path} must hold a list of objects for each image")
    return entry


def _object_id(instance: dict[str, Any], path: Path) -> int:
    if not re.fullmatch(r"[0-9]{1,9}(\.0)?", str(instance.get("obj_id"))):
        raise InputError(f"{path}: an `obj_id` must be a whole number, not {instance.get('obj_id')!r}")
    return int(float(instance["obj_id"]))


def _objects(scenes: list[Path]) -> set[int]:
    files = (scene / _POSES for scene in scenes)
    entries = ((entry, file) for file in files for entry in (_by_image(file) or {}).values())
    return {_object_id(instance, file) for entry, file in entries for instance in _instances(entry, file)}


def _with_mesh(scenes: list[Path]) -> set[int]:
    meshes = (scenes[0].resolve().parent.parent / "models").glob("obj_*.ply")
    return {int(mesh.stem[4:]) for mesh in meshes if mesh.stem[4:].isdecimal()}


def _listed(numbers: set[int]) -> str:
    return ", ".join(map(str, sorted(numbers)))


def _which_object(path: Path, scenes: list[Path], model_name: str) -> int | None:
    """The object that the model is named for, or the only one labelled, or the only one with a mesh."""
    if named := re.fullmatch("obj_([0-9]+)", model_name):
        return int(named[1])
    labelled = _objects(scenes)
    for candidates in (labelled, _with_mesh(scenes)):
        if len(candidates) == 1:
            return min(candidates)
    if labelled:
        raise InputError(f"{path} labels objects {_listed(labelled)}; say which the model is with --object")
    return None


def _read_scene(
    scene: Path, number: int, images: dict[int, Path], size: tuple[int, int], object_id: int | None, units: str
) -> list[Sample]:
    cameras, poses, visibility = (_by_image(scene / name) for name in (_CAMERAS, _POSES, _VISIBILITY))
    shared = lru_cache(maxsize=1)(lambda camera: camera)  # Frames with equal cameras keep one between them.
    samples, warnings = [], dict[str, None]()
    for image in sorted(images if poses is None else poses):
        fields = (cameras or {}).get(image)
        try:
            if not (tables := find_cameras(fields)):
                raise InputError("it has no camera")
            # Sets such as T-LESS crop each image about its objects, so no principal point is doubted.
            reading = read_camera(next(iter(tables.values())), size)
        except InputError as error:
            raise InputError(f"{scene / _CAMERAS}, image {image}: {error}") from error
        camera, warnings = shared(reading.camera), warnings | dict.fromkeys(reading.warnings)
        labels = []
        shares = _instances((visibility or {}).get(image, []), scene / _VISIBILITY)
        for index, instance in enumerate(_instances(poses[image], scene / _POSES) if poses else ()):
            hidden = index < len(shares) and shares[index].get("visib_fract") == 0
            if _object_id(instance, scene / _POSES) == object_id and not hidden:
                try:
                    labels.append(labelled_matrix_pose(instance.get("cam_R_m2c"), instance.get("cam_t_m2c"), units))
                except InputError as error:
                    raise InputError(f"{scene / _POSES}, image {image}: {error}") from error
        file = images.get(image)
        name = f"{number:06d}/{file.name if file else f'{image:06d}'}"
        target_visible = None if poses is None else bool(labels)
        samples.append(
            Sample(name, str(file) if file else None, target_visible, tuple(labels), None, None, number, camera)
        )
    for warning in warnings:
        _log.warning("%s: %s", scene / _CAMERAS, warning)
    return samples
