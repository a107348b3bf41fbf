"""From trimesh's several kinds of colour and material to linear albedo and textures."""

import hashlib
import logging
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from berthsight.geometry.arrays import Array
from berthsight.geometry.mesh import PLAIN_ALBEDO, Mesh
from berthsight.training.cad_parts import LARGEST_TEXTURE_PX, shrunk

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Paint:
    """What a glTF material says and trimesh rounds off or drops."""

    colour: Array
    """(3,) linear RGB."""
    uv_matrix: Array
    """(2, 3) affine map of the texture coordinates."""


def linear_from_srgb(levels: Array) -> Array:
    """Linear light from sRGB levels, both 0 to 1."""
    return np.where(levels <= 0.04045, levels / 12.92, ((levels + 0.055) / 1.055) ** 2.4)


@dataclass
class Painter:
    """Colours the geometries of one file, decoding each of its images once."""

    source: str
    colours_are_linear: bool
    paints: Mapping[str, Paint] = field(default_factory=dict)
    """By material name."""
    _by_image: dict[int, Array | None] = field(default_factory=dict)
    _by_content: dict[bytes, Array] = field(default_factory=dict)

    def mesh_of(self, geometry: Any) -> Mesh:
        mesh = Mesh.untextured(geometry.vertices, geometry.faces)
        visual = geometry.visual
        if visual.kind == "face":
            return _coloured(mesh, self._albedo(visual.face_colors))
        if visual.kind == "vertex":
            return _coloured(mesh, self._albedo(visual.vertex_colors)[mesh.faces].mean(axis=1))
        if visual.kind != "texture":
            return mesh
        material = visual.material
        paint = self.paints.get(getattr(material, "name", ""))
        texture = self._texture(getattr(material, "baseColorTexture", None) or getattr(material, "image", None))
        textured = texture is not None and visual.uv is not None and len(visual.uv) == len(mesh.vertices)
        colour = paint.colour if paint else self._material_colour(material, textured)
        if "color" in visual.vertex_attributes:
            colour = colour * self._albedo(visual.vertex_attributes["color"])[mesh.faces].mean(axis=1)
        mesh = _coloured(mesh, colour)
        if texture is None or not textured:
            return mesh
        uv = np.nan_to_num(np.asarray(visual.uv)[:, :2] * (1.0, -1.0) + (0.0, 1.0), posinf=0, neginf=0)
        if paint:
            uv = uv @ paint.uv_matrix[:, :2].T + paint.uv_matrix[:, 2]
        corner_uv = uv.clip(-1e6, 1e6)[mesh.faces].astype(np.float32)
        return replace(mesh, face_texture=np.zeros_like(mesh.face_texture), corner_uv=corner_uv, textures=(texture,))

    def _albedo(self, colours: Any) -> Array:
        levels = np.asarray(colours)[..., :3]
        if levels.dtype.kind in "iu":
            levels = levels / np.iinfo(levels.dtype).max
        return levels if self.colours_are_linear else linear_from_srgb(levels)

    def _material_colour(self, material: Any, textured: bool) -> Array:
        if getattr(material, "baseColorFactor", None) is not None:
            return self._albedo(material.baseColorFactor)
        # Exporters write an arbitrary Kd beside map_Kd, and trimesh makes up a grey where there is no material.
        if not textured and "kd" in getattr(material, "kwargs", {}):
            return self._albedo(material.diffuse)
        return np.full(3, 1.0 if textured else PLAIN_ALBEDO)

    def _texture(self, image: Any) -> Array | None:
        # trimesh stands a made-up 2x2 image, which has no file format, in for a missing material.
        if image is None or (image.size == (2, 2) and image.format is None):
            return None
        if id(image) not in self._by_image:
            try:
                pixels = shrunk(np.asarray(image.convert("RGB")), LARGEST_TEXTURE_PX)
                self._by_image[id(image)] = self._by_content.setdefault(hashlib.sha256(pixels.data).digest(), pixels)
            except (OSError, ValueError) as error:
                _log.warning("%s: a texture cannot be decoded (%s), so its faces are plain", self.source, error)
                self._by_image[id(image)] = None
        return self._by_image[id(image)]


def _coloured(mesh: Mesh, albedo: Array) -> Mesh:
    return Mesh.untextured(mesh.vertices, mesh.faces, np.nan_to_num(albedo, nan=PLAIN_ALBEDO).clip(0, 1))
