"""Writing a labelled set of synthetic frames in the SPEED+ layout."""

import hashlib
import json
import logging
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from berthsight.datasets.images import read_image
from berthsight.errors import InputError
from berthsight.evaluation.parallel import ordered_map
from berthsight.files import replacing
from berthsight.geometry.camera import Camera
from berthsight.geometry.hinges import Hinge, HingedPose
from berthsight.geometry.mesh import Mesh
from berthsight.models.target import Marker, Port
from berthsight.rendering.marked import with_markers
from berthsight.rendering.render_shots import SetPlan, Shot, outermost_port, shots
from berthsight.rendering.shading import unit
from berthsight.rendering.synthetic_camera import Renderer, SyntheticCamera, fitted_picture

FORMAT_VERSION = 1
_JPEG_QUALITY = 95

_log = logging.getLogger(__name__)


def render_set(
    folder: Path,
    mesh: Mesh,
    camera: Camera,
    plan: SetPlan,
    *,
    port: Port | None = None,
    pictures: Sequence[Path] = (),
    renderer: Renderer = "raster",
    jobs: int | None = None,
    cluster: str | None = None,
    hinges: tuple[Hinge, ...] = (),
    markers: Sequence[Marker] = (),
) -> None:
    """Fill `folder`, keeping the frames that the same call left there. The labels come last, and mark a whole set.

    `pictures` are backgrounds: each still takes one at random, and a sequence keeps one.
    """
    port = (port or outermost_port(mesh)) if plan.kind == "approach" else None
    picture = lru_cache(maxsize=32)(lambda path: fitted_picture(read_image(path), camera))
    # Bad settings and pictures show here, before anything is written.
    next(shots(mesh, camera, plan, port, hinges))
    for path in pictures:
        picture(path)
    shown = with_markers(mesh, markers)
    _claim(folder, _recipe(shown, camera, plan, port, pictures, renderer, hinges))

    def missing() -> Iterator[Shot]:
        for shot in shots(mesh, camera, plan, port, hinges):
            if not _image_path(folder, shot.index).exists():
                rng = np.random.default_rng([plan.seed, shot.index * (plan.kind == "stills"), 2])
                behind = picture(pictures[int(rng.integers(len(pictures)))]) if pictures else shot.scene.background
                yield replace(shot, scene=replace(shot.scene, background=behind))

    done = sum(_image_path(folder, index).exists() for index in range(plan.count))
    if done:
        _log.warning("resuming: %d of %d frames were already in %s", done, plan.count, folder)
    work = _Photographer(shown, camera, renderer, plan.seed, hinges)
    for index, content in ordered_map(
        work, missing(), label="Rendering", total=plan.count - done, jobs=jobs, cluster=cluster
    ):
        with replacing(_image_path(folder, index)) as draft:
            draft.write_bytes(content)
    with replacing(folder / "camera.json") as draft:
        draft.write_text(json.dumps(_calibration(camera)) + "\n")
    with replacing(folder / "labels.json") as draft, draft.open("w") as labels:
        for shot in shots(mesh, camera, plan, port, hinges):
            labels.write((",\n" if shot.index else "[\n") + json.dumps(_label(folder, shot, port, hinges)))
        labels.write("\n]\n")


@dataclass
class _Photographer:
    """Runs in the workers, which may share no disk with the caller."""

    mesh: Mesh
    camera: Camera
    renderer: Renderer
    seed: int
    hinges: tuple[Hinge, ...]

    @cached_property
    def _synthetic(self) -> SyntheticCamera:
        return SyntheticCamera(self.mesh, self.camera, self.renderer, self.hinges)

    def __call__(self, shot: Shot) -> tuple[int, bytes]:
        frame = self._synthetic.render(shot.camera_from_body, shot.scene, (self.seed << 32) + shot.index)
        return shot.index, cv2.imencode(".jpg", frame, (cv2.IMWRITE_JPEG_QUALITY, _JPEG_QUALITY))[1].tobytes()


def _image_path(folder: Path, index: int) -> Path:
    return folder / "images" / f"img{index:06d}.jpg"


def _recipe(
    mesh: Mesh,
    camera: Camera,
    plan: SetPlan,
    port: Port | None,
    pictures: Sequence[Path],
    renderer: str,
    hinges: tuple[Hinge, ...],
) -> dict[str, Any]:
    digest = hashlib.sha256()
    for array in (mesh.vertices, mesh.faces, mesh.colours, mesh.face_texture, mesh.corner_uv, *mesh.textures):
        digest.update(np.ascontiguousarray(array).data)
    for hinge in hinges:
        digest.update(json.dumps(asdict(hinge), default=np.ndarray.tolist).encode())
    recipe = {
        "format_version": FORMAT_VERSION,
        **asdict(plan),
        "mesh_sha256": digest.hexdigest(),
        "camera": {name: value for name, value in asdict(camera).items() if name != "mask"},
        "port": asdict(port) if port else None,
        "pictures": [[path.name, path.stat().st_size] for path in pictures],
        "renderer": renderer,
    }
    return json.loads(json.dumps(recipe, default=np.ndarray.tolist))


def _claim(folder: Path, recipe: dict[str, Any]) -> None:
    """Make the folder, or check that what it holds is the start of this very set."""
    record = folder / "render.json"
    try:
        if record.is_file():
            _require_same(record, recipe)
        elif folder.exists() and any(not file.name.startswith(".") for file in folder.iterdir()):
            raise InputError(f"{folder} already holds other files; give -o a new or an empty folder")
        else:
            folder.mkdir(parents=True, exist_ok=True)
            with replacing(record) as draft:
                draft.write_text(json.dumps(recipe, indent=1) + "\n")
        (folder / "images").mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot write the set {folder}: {error.strerror or error}") from error


def _require_same(record: Path, recipe: dict[str, Any]) -> None:
    try:
        earlier = dict(json.loads(record.read_bytes()))
    except (ValueError, TypeError):
        earlier = {}
    if changed := [key for key, value in recipe.items() if earlier.get(key) != value]:
        raise InputError(
            f"{record.parent} holds a set with other settings ({textwrap.shorten(', '.join(changed), 80)}); "
            "give -o a new folder, or delete that one"
        )


def _calibration(camera: Camera) -> dict[str, Any]:
    fisheye = camera.lens == "fisheye"
    length = next(count for count in ((4,) if fisheye else (5, 8, 12)) if not any(camera.distortion[count:]))
    return {
        "Nu": camera.width,
        "Nv": camera.height,
        "cameraMatrix": camera.matrix.tolist(),
        "distCoeffs": [*camera.distortion, *[0.0] * length][:length],
        **({"distortion_model": "equidistant"} if fisheye else {}),
    }


def _label(folder: Path, shot: Shot, port: Port | None, hinges: tuple[Hinge, ...]) -> dict[str, Any]:
    fault = shot.scene.sensor.fault
    values: dict[str, Any] = {
        "filename": _image_path(folder, shot.index).name,
        "q_vbs2tango_true": shot.camera_from_body.quaternion_wxyz,
        "r_Vo2To_vbs_true": shot.camera_from_body.translation,
        "time_s": shot.time_s,
        "angular_velocity_body_rad_s": shot.angular_velocity_body_rad_s,
        "port_body_m": port.position_m if port else None,
        "port_axis_body": port.axis if port else None,
        "sun_camera": unit(shot.scene.light.sun),
        "fault": fault,
        "target_visible": False if fault and fault.hides_everything else None,
    }
    if isinstance(pose := shot.camera_from_body, HingedPose):
        values["hinge_angles_rad"] = dict(zip((hinge.name for hinge in hinges), pose.angles_rad.tolist(), strict=True))
    return {key: np.asarray(value).tolist() for key, value in values.items() if value is not None}
