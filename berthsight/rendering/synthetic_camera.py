"""Frames of a mesh as a calibrated camera would see it in orbit."""

import logging
import math
from collections.abc import Sequence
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
from berthsight.geometry.rotations import turn_from_z
from berthsight.models.target import Marker
from berthsight.numerics.arrays import Array
from berthsight.rendering.earth import Earth, earth_radiance
from berthsight.rendering.lens import add_points, pinhole_for, pixel_rays
from berthsight.rendering.marked import with_markers
from berthsight.rendering.sensor import Fault, Sensor, expose
from berthsight.rendering.shading import Lamp, Layer, Light, RasterShader, unit
from berthsight.rendering.sky import Sky, starlight, strike
from berthsight.rendering.sun import BAFFLE_RAD, glare, unhidden_share

__all__ = ["Earth", "Fault", "Lamp", "Layer", "Light", "Renderer", "Scene", "Sensor", "Sky", "SyntheticCamera"]

Renderer = Literal["raster", "pyrender"]

_log = logging.getLogger(__name__)

# A target whose radius is under the first of these, in pixels, is drawn with the second and then shrunk.
_FAR_RADIUS_PX, _FINE_RADIUS_PX = 12, 32
_LINEAR_FROM_LEVEL = (np.arange(256, dtype=np.float32) / 255) ** 2.2


@dataclass(frozen=True, eq=False)
class Scene:
    """All that a frame depends on but the pose and the noise."""

    light: Light = field(default_factory=Light)
    background: Earth | Array | None = None
    """None for black sky, or a grey uint8 picture, which is scaled and cropped to fill the frame."""
    sensor: Sensor = field(default_factory=Sensor)
    sky: Sky | None = None
    shows_sun: bool = False
    """Whether a Sun in or near the frame is drawn, with its glare."""


class _Shader(Protocol):
    name: str

    def shade(self, camera: Camera, camera_from_body: Pose, light: Light) -> Layer: ...


class SyntheticCamera:
    """The same arguments give the same frame, and threads may share one camera.

    Asked for "pyrender" where there is no OpenGL, it logs a warning and uses "raster"; `renderer` says which it is.
    Its `hinges` are drawn at the angles of a `HingedPose`, and otherwise as stored. Its `markers` are on the bus.
    """

    def __init__(
        self,
        mesh: Mesh,
        camera: Camera,
        renderer: Renderer = "raster",
        hinges: tuple[Hinge, ...] = (),
        markers: Sequence[Marker] = (),
    ) -> None:
        mesh = with_markers(mesh, markers)
        self.mesh, self.camera, self._linkage = mesh, camera, Linkage(mesh, hinges)
        self._turned = (self._linkage.stored_angles, _open_shader(mesh, renderer))
        self.renderer = self._turned[1].name

    def render(self, camera_from_body: Pose | None, scene: Scene | None = None, seed: int = 0) -> Array:
        """A (height, width) uint8 frame; with no pose, one without the target."""
        scene = scene or Scene()
        layer = Layer.empty(self.camera) if camera_from_body is None else self.layer(camera_from_body, scene.light)
        if scene.background is not None and layer.coverage.min() < 1:
            cv2.accumulateProduct(self._background(scene.background, scene.light), 1 - layer.coverage, layer.radiance)
        if scene.sky is not None and scene.sky.stars:
            earth = scene.background if isinstance(scene.background, Earth) else None
            cv2.accumulateProduct(starlight(scene.sky, self.camera, earth), 1 - layer.coverage, layer.radiance)
        if scene.shows_sun and scene.light.sun_strength:
            self._add_glare(layer.radiance, camera_from_body, scene.light)
        frame, fault = expose(layer.radiance, layer.coverage, scene.sensor, seed), scene.sensor.fault
        if scene.sky is not None and not (fault and fault.hides_everything):
            strike(frame, scene.sky, seed)
        return frame

    def layer(self, camera_from_body: Pose, light: Light) -> Layer:
        """The target alone through the lens, before blur, background and noise."""
        shader = self._shader_for(camera_from_body)
        middle = camera_from_body.apply(self.mesh.centre)
        if self._linkage.swept_radius * max(self.camera.fx, self.camera.fy) < _FAR_RADIUS_PX * middle[2]:
            return self._far_layer(shader, camera_from_body, light)
        if self.camera.is_ideal:
            return shader.shade(self.camera, camera_from_body, light)
        pinhole, x, y = pinhole_for(self.camera)
        ideal = shader.shade(pinhole, camera_from_body, light)
        return Layer(*(cv2.remap(image, x, y, cv2.INTER_LINEAR) for image in (ideal.radiance, ideal.coverage)))

    def _far_layer(self, shader: _Shader, camera_from_body: Pose, light: Light) -> Layer:
        """Through a long lens that is aimed at it, so that its light has the right sum and place at any size."""
        middle, layer = camera_from_body.apply(self.mesh.centre), Layer.empty(self.camera)
        aimed_from_camera, side = Pose(turn_from_z(middle).T, np.zeros(3)), 2 * _FINE_RADIUS_PX + 4
        tangent = math.tan(math.asin(min(self._linkage.swept_radius / math.hypot(*middle), 0.9)))
        long_lens = Camera.centred(side, side, min(_FINE_RADIUS_PX / tangent, 1e7))
        fine = shader.shade(long_lens, aimed_from_camera @ camera_from_body, light.seen_from(aimed_from_camera))
        rows, columns = np.nonzero(fine.coverage)
        places = np.column_stack((columns, rows)) + np.array([[0, 0], [1, 0], [0, 1]])[:, None]
        pixels = self.camera.project(long_lens.unproject(places) @ aimed_from_camera.rotation).reshape(3, -1, 2)
        (a, b), (c, d) = np.nan_to_num(pixels[1:] - pixels[0]).transpose(0, 2, 1)
        for image, drawn in ((layer.radiance, fine.radiance), (layer.coverage, fine.coverage)):
            add_points(image, pixels[0], abs(a * d - b * c) * drawn[rows, columns])
        np.minimum(layer.coverage, 1, out=layer.coverage)
        return layer

    def _add_glare(self, radiance: Array, pose: Pose | None, light: Light) -> None:
        sun = unit(light.sun)
        if sun[2] > self._least_sun_cosine and (veil := glare(self._coarse_rays, sun)) is not None:
            share = 1.0 if pose is None else unhidden_share(self._linkage.mesh_of(pose), pose, sun)
            radiance += cv2.resize(veil * np.float32(share * light.sun_strength), radiance.shape[::-1])

    @cached_property
    def _least_sun_cosine(self) -> float:
        """A Sun further from the axis than this is shut out, whichever side it is on."""
        return math.cos(math.acos(np.nanmin(self._coarse_rays[2], initial=1)) + BAFFLE_RAD)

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
        return pixel_rays(self.camera.scaled(0.5))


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
