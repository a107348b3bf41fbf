"""A mesh in sunlight, drawn by pyrender over EGL or OSMesa."""

import math
import os
import subprocess
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import cv2
import numpy as np

from berthsight.geometry.camera import Camera
from berthsight.geometry.mesh import Mesh
from berthsight.geometry.pose import Pose
from berthsight.geometry.rotations import turn_from_z
from berthsight.numerics.arrays import Array
from berthsight.rendering.shading import Layer, Light, unit

_PROBE = "import pyrender; pyrender.OffscreenRenderer(8, 8).delete()"
_PROBE_PATIENCE_S = 120
_SUPERSAMPLING = 2
# pyrender clips at 1 and gives 8 bits, so it draws this much darker and glints survive.
_HEADROOM = 2.0
# A matte face reflects this share of pyrender's light intensity.
_DIFFUSE_GAIN = 0.92 / math.pi
_OPENGL_FROM_CAMERA = np.diag([1.0, -1.0, -1.0, 1.0])


class NoOpenGL(RuntimeError):
    """No OpenGL context can be made here."""


def import_pyrender() -> Any:
    """pyrender on the first headless platform that works, unless PYOPENGL_PLATFORM names one."""
    platform, cause = _working_platform(os.environ.get("PYOPENGL_PLATFORM"))
    if platform is None:
        raise NoOpenGL(f"{cause}; on Debian, install libegl1 and libgl1-mesa-dri")
    os.environ["PYOPENGL_PLATFORM"] = platform
    import pyrender

    return pyrender


@cache
def _working_platform(named: str | None) -> tuple[str | None, str]:
    """Each is tried in a process of its own: PyOpenGL binds to the first for good, and a bad driver can crash."""
    cause = "the driver does not answer"
    for platform in [named] if named else ["egl", "osmesa"]:
        environment = os.environ | {"PYOPENGL_PLATFORM": platform}
        try:
            probe = subprocess.run(
                [sys.executable, "-c", _PROBE], env=environment, capture_output=True, timeout=_PROBE_PATIENCE_S
            )
        except subprocess.TimeoutExpired:
            continue
        if probe.returncode == 0:
            return platform, ""
        cause = probe.stderr.decode(errors="replace").strip().rpartition("\n")[2][:160] or "the driver crashed"
    return None, cause


class OpenGLShader:
    """A context belongs to one thread, so all drawing is handed to a thread of its own."""

    name = "pyrender"

    def __init__(self, mesh: Mesh) -> None:
        pyrender = import_pyrender()
        self._thread = ThreadPoolExecutor(1, "berthsight-opengl")
        self._stage = self._thread.submit(_Stage, pyrender, mesh).result()
        weakref.finalize(self, self._thread.submit, self._stage.close).atexit = False

    def shade(self, camera: Camera, camera_from_body: Pose, light: Light) -> Layer:
        """Through an ideal pinhole camera."""
        colour, depth = self.draw(camera.scaled(_SUPERSAMPLING), camera_from_body, light)
        # Where OpenGL multisamples, it averages an edge with the black sky after gamma, so alpha is taken out first.
        alpha = colour[..., 3].astype(np.float32) if colour.shape[2] == 4 else np.float32(255) * (depth > 0)
        coverage = alpha / np.float32(255)
        radiance = cv2.pow(colour[..., 1] / np.maximum(alpha, 1), 2.2) * coverage * np.float32(_HEADROOM)
        size = camera.width, camera.height
        return Layer(*(cv2.resize(image, size, interpolation=cv2.INTER_AREA) for image in (radiance, coverage)))

    def draw(self, camera: Camera, camera_from_body: Pose, light: Light) -> tuple[Array, Array]:
        """pyrender's RGBA image, and (height, width) z in metres, which is 0 where there is no surface."""
        return self._thread.submit(self._stage.draw, camera, camera_from_body, light).result()


class _Stage:
    """The scene, in the body frame moved to the mesh's centre and in units of its radius, since OpenGL has float32."""

    def __init__(self, pyrender: Any, mesh: Mesh) -> None:
        self._pyrender, self._mesh = pyrender, mesh
        self._renderer = pyrender.OffscreenRenderer(8, 8)
        self._scene = pyrender.Scene(bg_color=(0.0, 0.0, 0.0, 0.0))
        self._primitives = [_primitive(pyrender, mesh, int(texture)) for texture in np.unique(mesh.face_texture)]
        self._scene.add(pyrender.Mesh(self._primitives))
        self._sun = self._scene.add(pyrender.DirectionalLight(color=np.ones(3)))
        self._camera = self._scene.add(pyrender.IntrinsicsCamera(1, 1, 0, 0))

    def draw(self, camera: Camera, camera_from_body: Pose, light: Light) -> tuple[Array, Array]:
        mesh, flags = self._mesh, self._pyrender.RenderFlags
        body_from_camera = camera_from_body.inverse()
        eye = (body_from_camera.translation - mesh.centre) / mesh.radius
        middle = float(camera_from_body.apply(mesh.centre)[2]) / mesh.radius
        # OpenGL has pixel centres at halves.
        self._camera.camera = self._pyrender.IntrinsicsCamera(
            camera.fx, camera.fy, camera.cx + 0.5, camera.cy + 0.5, max(middle - 1.1, 2e-3), max(middle, 0) + 1.1
        )
        self._scene.set_pose(self._camera, _matrix(body_from_camera.rotation, eye) @ _OPENGL_FROM_CAMERA)
        self._scene.set_pose(self._sun, _matrix(turn_from_z(body_from_camera.rotation @ unit(light.sun)), np.zeros(3)))
        self._sun.light.intensity = light.sun_strength / _DIFFUSE_GAIN / _HEADROOM
        self._scene.ambient_light = np.full(3, light.fill / _HEADROOM)
        for primitive in self._primitives:
            primitive.material.roughnessFactor = 1 / (1 + 1.5 * math.sqrt(light.glint))
        self._renderer.viewport_width, self._renderer.viewport_height = camera.width, camera.height
        shadows = flags.SHADOWS_DIRECTIONAL if light.shadows else flags.NONE
        colour, depth = self._renderer.render(self._scene, flags.RGBA | shadows)
        return colour, depth * mesh.radius

    def close(self) -> None:
        self._renderer.delete()


def _primitive(pyrender: Any, mesh: Mesh, texture: int) -> Any:
    """The faces with one texture, each twice, since pyrender lights one side of a face only."""
    chosen = mesh.face_texture == texture

    def both_sides(corners: Array, sign: float = 1.0) -> Array:
        return np.concatenate((corners, sign * corners[:, ::-1])).reshape(-1, corners.shape[2]).astype(np.float32)

    image = None
    if texture >= 0:
        levels = (255 * mesh.grey_textures[texture] ** (1 / 2.2)).round().astype(np.uint8)
        image = pyrender.Texture(
            source=np.dstack((levels, levels, levels, np.full_like(levels, 255))), source_channels="RGBA"
        )
    material = pyrender.MetallicRoughnessMaterial(
        baseColorFactor=(1.0, 1.0, 1.0, 1.0), baseColorTexture=image, metallicFactor=0.0, alphaMode="OPAQUE"
    )
    grey = np.broadcast_to(mesh.grey_colours[chosen, None, None], (chosen.sum(), 3, 3))
    return pyrender.Primitive(
        positions=both_sides((mesh.vertices[mesh.faces[chosen]] - mesh.centre) / mesh.radius),
        normals=both_sides(np.repeat(mesh.face_normals[chosen, None], 3, axis=1), -1.0),
        color_0=both_sides(grey),
        texcoord_0=both_sides(mesh.corner_uv[chosen] * (1, -1) + (0, 1)) if image else None,
        material=material,
    )


def _matrix(rotation: Array, translation: Array) -> Array:
    return np.vstack((np.column_stack((rotation, translation)), (0, 0, 0, 1)))
