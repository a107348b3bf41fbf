"""Recognising an image set by its layout, and finding its calibration."""

import logging
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from berthsight.datasets.bags.bag import open_bag
from berthsight.datasets.camera_files import (
    PLAIN_SUFFIXES,
    STRUCTURED_SUFFIXES,
    check_pixel_aspect,
    load_camera,
    read_calibration,
    require_fit,
)
from berthsight.datasets.frames import first_size, open_frames
from berthsight.datasets.image_sets.bop_labels import bop_scenes, read_bop_set
from berthsight.datasets.image_sets.csv_labels import read_csv_labels
from berthsight.datasets.image_sets.samples import ImageFinder, ImageSet, LabelFormat, Sample
from berthsight.datasets.image_sets.speed_labels import (
    SPEED_CAMERA,
    is_original_speed,
    is_speed_list,
    read_speed_labels,
)
from berthsight.datasets.images import IMAGE_SUFFIXES, list_images, natural_order
from berthsight.datasets.text import decode_text, parse_json, read_text
from berthsight.errors import InputError
from berthsight.geometry.camera import Camera

_JSON_SUFFIXES, _TABLE_SUFFIXES = (".json", ".jsonl"), (".csv", ".tsv", ".txt")
_CALIBRATION_NAME = re.compile("cam|calib|intrinsic|^ost$", re.IGNORECASE)
# Among several label files, one that is named so is taken first.
_LABEL_NAMES = ("labels", "poses", "test", "validation", "val", "train")
# What a file holds is told from its start, so that a large one that is something else costs nothing.
_GLANCE_BYTES = 1 << 15

_log = logging.getLogger(__name__)


def load_image_set(
    path: Path, told: LabelFormat | None = None, model_name: str = "", topic: str | None = None
) -> ImageSet:
    """The set in a folder, label file, video or bag. `model_name` picks a BOP object if it is like `obj_000008`."""
    told = told or LabelFormat()
    if not path.exists():
        raise InputError(f"{path} does not exist")
    if bag := open_bag(path, topic):
        return ImageSet(path, "bag", (), bag.size, bag=bag, pixel_aspect=bag.pixel_aspect)
    try:
        if path.is_dir():
            return _load_folder(path, told, model_name)
        if path.name == "scene_gt.json" and (scenes := bop_scenes(path.parent)):
            return read_bop_set(path, scenes, told, model_name)
        if path.suffix.lower() in _JSON_SUFFIXES + _TABLE_SUFFIXES:
            return _load_labelled(path, told)
    except OSError as error:
        raise InputError(f"cannot read {error.filename or path}: {error.strerror or error}") from error
    if path.suffix.lower() in IMAGE_SUFFIXES:
        return _unlabelled(path, [path])
    if not path.is_file():
        raise InputError(f"{path} is not a folder, a label file or a video file")
    video = open_frames(path, need_times=False)
    return ImageSet(path, "video", (), video.size, pixel_aspect=video.pixel_aspect)


def _load_folder(folder: Path, told: LabelFormat, model_name: str) -> ImageSet:
    if files := _label_files(folder):
        if len(files) > 1:
            names = ", ".join(file.name for file in files)
            _log.warning("%s holds several label files (%s); using the first. Name another as the set", folder, names)
        return _load_labelled(files[0], told)
    if scenes := bop_scenes(folder):
        return read_bop_set(folder, scenes, told, model_name)
    try:
        images = list_images(folder)
    except InputError:
        if sets := [child.name for child in sorted(folder.iterdir()) if (child / "images").is_dir()]:
            raise InputError(f"{folder} is not one image set; name one of those in it: {', '.join(sets)}") from None
        raise
    if folder.name == "images" and _label_files(folder.parent):
        _log.warning("%s has no labels; to use those beside it, name %s as the set", folder, folder.parent)
    return _unlabelled(folder, images)


def _unlabelled(path: Path, images: list[Path]) -> ImageSet:
    return ImageSet(path, "unlabelled", tuple(Sample(file.name, str(file)) for file in images), first_size(images))


def _files(folder: Path, suffixes: tuple[str, ...]) -> list[Path]:
    # Editors leave lock files and forks under names that start with these.
    named = (file for file in folder.iterdir() if file.suffix.lower() in suffixes and file.name[0] not in ".~")
    return sorted((file for file in named if file.is_file()), key=lambda file: natural_order(file.name))


def _label_files(folder: Path) -> list[Path]:
    """The files that hold this folder's labels, likeliest first. A damaged one is among them, to be refused later."""
    finder, ranked = ImageFinder(folder / "labels"), []
    for file in _files(folder, _JSON_SUFFIXES + _TABLE_SUFFIXES):
        with file.open("rb") as opened:
            start = decode_text(opened.read(_GLANCE_BYTES), errors="ignore")[0].lower()
        stem, is_json = file.stem.lower(), file.suffix.lower() in _JSON_SUFFIXES
        if is_json:
            has_poses = "vbs2tango" in start
            plausible = has_poses or (start.lstrip().startswith("[") and '"filename"' in start)
        else:
            has_poses = bool(re.search(r"\b(q|quat\w*)[ _.]?[w01]\b|\br11\b", start))
            # Berthsight's own per-frame results name the images too.
            plausible = "attitude_error_deg" not in start and (
                (has_poses and file.suffix.lower() != ".txt") or _names_an_image(start, finder.find)
            )
        if not start.strip() and file.suffix.lower() != ".txt":
            _log.warning("%s is empty, and gives no labels", file)
        if plausible or stem in _LABEL_NAMES[:2]:
            place = _LABEL_NAMES.index(stem) if stem in _LABEL_NAMES else len(_LABEL_NAMES)
            ranked.append(((stem != "labels", not has_poses, place, not is_json), file))
    return [file for _, file in sorted(ranked, key=lambda pair: pair[0])]


def _names_an_image(text: str, find: Callable[[str], str | None]) -> bool:
    """Whether a row has an image's name and enough numbers for a pose."""
    for line in text.splitlines()[:200]:
        if len(re.findall(r"[;,\s|\"]-?[0-9]", line)) >= 6:
            for cell in re.split("[;,\t|]", line) + line.split():
                with suppress(InputError):
                    if re.search("[a-z]", cell) and find(cell.strip('" ')):
                        return True
    return False


def _load_labelled(path: Path, told: LabelFormat) -> ImageSet:
    text, finder, original_speed = read_text(path), ImageFinder(path), False
    if path.suffix.lower() in _JSON_SUFFIXES:
        document = parse_json(text, path)
        if not is_speed_list(document):
            raise InputError(
                f"{path} is not a label file: it must be a list of entries with `filename`, `q_vbs2tango_true` "
                "and `r_Vo2To_vbs_true`"
            )
        samples = read_speed_labels(document, path, finder, told)
        original_speed = is_original_speed(document, path)
        layout = "SPEED" if original_speed else "SPEED+"
    else:
        samples, layout = read_csv_labels(text, path, finder, told), "CSV"
    found = [Path(sample.path) for sample in samples if sample.path]
    if not found:
        raise InputError(
            f"none of the {len(samples)} images that {path} names, such as {samples[0].name!r}, "
            f"is in {path.parent} or its `images` folder"
        )
    size = first_size(found)
    if original_speed and size == (SPEED_CAMERA.width, SPEED_CAMERA.height) and not _calibration_files(path.parent):
        samples = [replace(sample, camera=SPEED_CAMERA) for sample in samples]
    return ImageSet(path, layout, tuple(samples), size, finder.unclaimed(), label_file=path)


def _calibration_files(folder: Path) -> list[Path]:
    try:
        files = [file for file in _files(folder, STRUCTURED_SUFFIXES) if _CALIBRATION_NAME.search(file.stem)]
    except OSError:
        return []
    return [file for file in files if file.name.lower() == "camera.json"] or files


def find_camera(image_set: ImageSet, name: str | None = None, rectified: bool | None = None) -> Camera:
    """The camera of the calibration file in the set's folder or, as SPEED+ keeps it, in the folder above."""
    if image_set.bag:
        return image_set.bag.camera(rectified)
    folder = (image_set.path if image_set.path.is_dir() else image_set.path.parent).resolve()

    def with_a_camera(files: Iterable[Path]) -> list[Path]:
        found = []
        for file in files:
            with suppress(InputError):
                read_calibration(file, name, image_set.size)
                found.append(file)
        return found

    files = (
        _calibration_files(folder)
        or with_a_camera(_files(folder, STRUCTURED_SUFFIXES[1:]))
        or with_a_camera(file for file in _files(folder, PLAIN_SUFFIXES) if _CALIBRATION_NAME.search(file.stem))
        or _calibration_files(folder.parent)
    )
    if not files:
        raise InputError(
            f"{image_set.path} comes with no calibration; give --camera FILE, --focal-px F or --fov-deg DEGREES"
        )
    if len(files) > 1:
        names = ", ".join(file.name for file in files)
        raise InputError(f"{files[0].parent} holds several calibrations ({names}); choose one with --camera")
    camera = load_camera(files[0], name, image_set.size, rectified)
    require_fit(camera, image_set.size, f"the calibration in {files[0]}")
    check_pixel_aspect(camera, image_set.pixel_aspect, f"the calibration in {files[0]}")
    return camera
