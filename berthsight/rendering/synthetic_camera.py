"""Frames of a mesh as a calibrated camera would see it in orbit."""

import logging
import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, Protocol

import cv2
import numpy as np

from berthsight.errors import InputError
from berthsight.geometry.camera import Camera
from berthsight.geometry.hinges import Hinge, HingedPose, Linkage
from berthsight.geometry.mesh import Mesh
from berthsight.geometry.pose import Pose
from berthsight.numerics.arrays import Array
from berthsight.rendering.earth import Earth, earth_radiance
from berthsight.rendering.sensor import Fault, Sensor, expose
from berthsight.rendering.shading import Layer, Light, RasterShader, unit

__all__ = ["Earth", "Fault", "Layer", "Light", "Renderer", "Scene", "Sensor", "SyntheticCamera"]

Renderer = Literal["raster", "pyrender"]

_log = logging.getLogger(__name__)

# A wide lens is drawn through a pinhole image with sides of at most this many times the frame's longer one.
_LARGEST_PINHOLE_FRAMES = 4
_LINEAR_FROM_LEVEL = (np.arange(256, dtype=np.float32) / 255) ** 2.2


@dataclass(frozen=True, eq=False)
class Scene:
    """All that a frame depends on but the pose and the noise."""

    light: Light = field(default_factory=Light)
    background: Earth | Array | None = None
    """None for black sky, or a grey uint8 picture, which is scaled and cropped to fill the frame."""
    sensor: Sensor = field(default_factory=Sensor)


class _Shader(Protocol):
    name: str

    def shade(self, camera: Camera, camera_from_body: Pose, light: Light) -> Layer: ...


class SyntheticCamera:
    """The same arguments give the same frame, and threads may share one camera.

    Asked for "pyrender" where there is no OpenGL, it logs a warning and uses "raster"; `renderer` says which it is.
    Its `hinges` are drawn at the angles of a `HingedPose`, and otherwise as stored.
    """

    def __init__(
        self, mesh: Mesh, camera: Camera, renderer: Renderer = "raster", hinges: tuple[Hinge, ...] = ()
    ) -> None:
        self.mesh, self.camera, self._linkage = mesh, camera, Linkage(mesh, hinges)
        self._turned = (self._linkage.stored_angles, _open_shader(mesh, renderer))
        self.renderer = self._turned[1].name

    def render(self, camera_from_body: Pose | None, scene: Scene | None = None, seed: int = 0) -> Array:
        """A (height, width) uint8 frame; with no pose, one without the target."""
        scene = scene or Scene()
        layer = Layer.empty(self.camera) if camera_from_body is None else self.layer(camera_from_body, scene.light)
        if scene.background is not None and layer.coverage.min() < 1:
            cv2.accumulateProduct(self._background(scene.background, scene.light), 1 - layer.coverage, layer.radiance)
        return expose(layer.radiance, layer.coverage, scene.sensor, seed)

    def layer(self, camera_from_body: Pose, light: Light) -> Layer:
        """The target alone through the lens, before blur, background and noise."""
        shader = self._shader_for(camera_from_body)
        if self.camera.is_ideal:
            return shader.shade(self.camera, camera_from_body, light)
        pinhole, x, y = self._pinhole
        ideal = shader.shade(pinhole, camera_from_body, light)
        return Layer(*(cv2.remap(image, x, y, cv2.INTER_LINEAR) for image in (ideal.radiance, ideal.coverage)))

    def _shader_for(self, pose: Pose) -> _Shader:
        linkage, (drawn, shader) = self._linkage, self._turned
        angles = pose.angles_rad if linkage.hinges and isinstance(pose, HingedPose) else linkage.stored_angles
        if not np.array_equal(angles, drawn):
            shader = _open_shader(linkage.mesh_at(angles), self.renderer)
            self._turned = (angles, shader)
        return shader

    def _background(self, background: Earth | Array, light: Light) -> Array:
        if not isinstance(background, Earth):
            return cv2.LUT(fitted_picture(background, self.camera), _LINEAR_FROM_LEVEL)
        coarse = earth_radiance(background, self._coarse_rays, unit(light.sun))
        return cv2.resize(coarse, (self.camera.width, self.camera.height), interpolation=cv2.INTER_LINEAR)

    @cached_property
    def _coarse_rays(self) -> Array:
        """The Earth is hazy, so it is painted at half size for a quarter of the cost."""
        return _rays(self.camera.scaled(0.5))

    @cached_property
    def _pinhole(self) -> tuple[Camera, Array, Array]:
        """An ideal camera that sees all that the lens does, and where in its image each of the frame's pixels is."""
        rays = _rays(self.camera)
        slopes = rays[:2] / rays[2]
        if np.isnan(slopes).all():
            raise InputError("no pixel of this camera has a ray; check its distortion and principal point")
        low, high = np.nanmin(slopes, axis=(1, 2)), np.nanmax(slopes, axis=(1, 2))
        largest = _LARGEST_PINHOLE_FRAMES * max(self.camera.width, self.camera.height)
        focal = min(max(self.camera.fx, self.camera.fy), largest / max(float((high - low).max()), 1e-9))
        centre = 1 - low * focal
        width, height = (math.ceil(side * focal) + 3 for side in high - low)
        x, y = np.nan_to_num(slopes * focal + centre[:, None, None], nan=-9).astype(np.float32)
        return Camera(width, height, focal, focal, float(centre[0]), float(centre[1])), x, y


def _rays(camera: Camera) -> Array:
    """(3, height, width) float32 unit rays; NaN where the lens has none."""
    rows, columns = np.indices((camera.height, camera.width))
    rays = camera.unproject(np.dstack((columns, rows)))
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    return np.ascontiguousarray(rays.T.reshape(3, *rows.shape), dtype=np.float32)


def _open_shader(mesh: Mesh, renderer: str) -> _Shader:
    if renderer == "pyrender":
        from berthsight.rendering.opengl_shading import NoOpenGL, OpenGLShader

        try:
            return OpenGLShader(mesh)
        except NoOpenGL as error:
            _log.warning("OpenGL is not available (%s), so frames come from the rasteriser", error)
    elif renderer != "raster":
        raise InputError(f"unknown renderer {renderer!r}; use 'raster' or 'pyrender'")
    return RasterShader(mesh)


def fitted_picture(picture: Array, camera: Camera) -> Array:
    """The middle of a grey uint8 picture, at the size of the camera's frames."""
    if picture.ndim != 2 or picture.dtype != np.uint8 or not picture.size:
        raise InputError(f"a background must be a grey uint8 image, not {picture.dtype} of shape {picture.shape}")
    shrink = min(picture.shape[0] / camera.height, picture.shape[1] / camera.width)
    height, width = max(1, round(camera.height * shrink)), max(1, round(camera.width * shrink))
    top, left = (picture.shape[0] - height) // 2, (picture.shape[1] - width) // 2
    middle = picture[top : top + height, left : left + width]
    return cv2.resize(middle, (camera.width, camera.height), interpolation=cv2.INTER_AREA)
