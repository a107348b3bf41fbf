"""Colours, textures and polygons, as all the formats need them."""

import io
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from urllib.parse import unquote

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image

from berthsight.cad.formats.scene import LARGEST_FILE_BYTES, listed
from berthsight.cad.mesh_edits import LARGEST_TEXTURE_PX, shrunk
from berthsight.datasets.text import read_bytes
from berthsight.errors import InputError
from berthsight.geometry.mesh import PLAIN_ALBEDO, Mesh
from berthsight.numerics.arrays import Array

_log = logging.getLogger(__name__)

# Ear clipping is cubic at worst; a concave polygon with more corners than this is refused.
_MOST_CONCAVE_CORNERS = 2000


def linear_from_srgb(levels: ArrayLike) -> Array:
    """Linear light from sRGB levels, both 0 to 1."""
    levels = np.asarray(levels, dtype=float).clip(0, 1)
    return np.where(levels <= 0.04045, levels / 12.92, ((levels + 0.055) / 1.055) ** 2.4)


def surface(
    vertices: ArrayLike,
    faces: ArrayLike,
    albedo: ArrayLike | None = None,
    texture: Array | None = None,
    corner_uv: Array | None = None,
) -> Mesh:
    """A checked mesh. `albedo` is (3,) or (m, 3), and `corner_uv` (m, 3, 2) with v downwards."""
    vertices, faces = np.asarray(vertices, dtype=float).reshape(-1, 3), np.asarray(faces).reshape(-1, 3)
    if faces.size and not 0 <= faces.min() <= faces.max() < len(vertices):
        raise ValueError(f"a face uses a vertex that is not among its {len(vertices):,}")
    if albedo is None:
        albedo = PLAIN_ALBEDO if texture is None or corner_uv is None else 1.0
    mesh = Mesh.untextured(vertices, faces, np.nan_to_num(np.asarray(albedo, dtype=float)).clip(0, 1))
    if texture is None or corner_uv is None:
        return mesh
    corner_uv = np.nan_to_num(corner_uv).clip(-1e6, 1e6).astype(np.float32).reshape(len(faces), 3, 2)
    return replace(mesh, face_texture=np.zeros_like(mesh.face_texture), corner_uv=corner_uv, textures=(texture,))


def from_bottom_left(uv: ArrayLike) -> Array:
    """Texture coordinates whose v runs upwards, turned to run downwards."""
    return np.asarray(uv, dtype=float)[..., :2] * (1, -1) + (0, 1)


@dataclass
class Assets:
    """The files and images that one CAD file refers to. One that is missing costs a warning, not the mesh."""

    path: Path
    _textures: dict[object, Array | None] = field(default_factory=dict)
    _said: set[str] = field(default_factory=set)

    def warn(self, message: str) -> None:
        """Once, however many parts it applies to."""
        if message not in self._said:
            self._said.add(message)
            _log.warning("%s: %s", self.path, message)

    def warn_of_transparent(self, name: str) -> None:
        self.warn(f"{name!r} is wholly transparent, and is read as solid; if it is no real part, use leave_out")

    def painted(self, name: str, vertices: ArrayLike, faces: ArrayLike, paint: Callable[[], Mesh]) -> Mesh:
        """What `paint` makes of a part; or, if its material is broken in any way, the bare shape."""
        plain = surface(vertices, faces)
        try:
            return paint() if len(plain.faces) else plain
        except (LookupError, ValueError, TypeError, AttributeError) as error:
            cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)[:200]
            self.warn(f"the material of {listed([name])} cannot be read ({cause}), so its faces are plain")
            return plain

    def find(self, name: str) -> Path | None:
        """Allows for another machine's folders, Windows's slashes and letter case, and URL escapes."""
        folder = self.path.parent
        for spelling in (name, unquote(name)):
            relative = Path(spelling.strip('" ').removeprefix("file://").replace("\\", "/"))
            if (folder / relative).is_file():
                return folder / relative
            for place in (folder / relative.parent, folder, folder / "textures"):
                for file in sorted(place.glob("*")):
                    if file.name.casefold() == relative.name.casefold() and file.is_file():
                        return file
        return None

    def texture(self, source: str | bytes) -> Array | None:
        """An sRGB texture from a file's name or an image's bytes."""
        if source not in self._textures:
            self._textures[source] = None
            try:
                self._textures[source] = self._decode(source)
            except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
                cause = "it is in no known format" if isinstance(error, Image.UnidentifiedImageError) else error
                name = f"the texture {source}" if isinstance(source, str) else "a texture"
                self.warn(f"{name} cannot be read ({cause}), so its faces are plain")
        return self._textures[source]

    def _decode(self, source: str | bytes) -> Array:
        if isinstance(source, str):
            if (file := self.find(source)) is None:
                raise InputError("it is missing")
            source = read_bytes(file, LARGEST_FILE_BYTES)
        with Image.open(io.BytesIO(source)) as image:
            grey16 = image.mode.startswith("I")
            eight_bit = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8)) if grey16 else image
            return shrunk(np.asarray(eight_bit.convert("RGBA"))[..., :3], LARGEST_TEXTURE_PX)


def strip(indices: Array) -> Array:
    return np.column_stack((indices[:-2], indices[1:-1], indices[2:]))


def fan(indices: Array) -> Array:
    return np.column_stack((np.repeat(indices[:1], len(indices[2:])), indices[1:-1], indices[2:]))


def triangulated(corners: Array, counts: Array) -> Array:
    """(m, 3) indices into (n, 3) `corners`, which are those of polygons end to end, `counts` to each."""
    starts, triangles = np.cumsum(counts) - counts, [np.zeros((0, 3), dtype=np.int64)]
    for count in np.unique(counts[counts >= 3]):
        polygons = starts[counts == count, None] + np.arange(count)
        if count > 3:
            points = corners[polygons] - corners[polygons[:, :1]]
            after, before = np.roll(points, -1, axis=1), np.roll(points, 1, axis=1)
            normals = np.cross(points, after).sum(axis=1)
            turns = np.einsum("pcx,px->pc", np.cross(points - before, after - points), normals)
            concave = turns.min(axis=1) < -1e-6 * turns.max(axis=1)
            if count > _MOST_CONCAVE_CORNERS and concave.any():
                raise ValueError(f"it has a concave polygon of {count:,} corners, too many; export it as triangles")
            triangles += [polygons[i][_clip_ears(points[i], normals[i])] for i in np.flatnonzero(concave)]
            polygons = polygons[~concave]
        triangles.append(polygons[:, fan(np.arange(count))].reshape(-1, 3))
    return np.concatenate(triangles)


def bridged(corners: Array, outline: Array, holes: Sequence[Array]) -> Array:
    """One polygon's indices into `corners`, with a cut from the outline to each hole, nearest first."""

    def normal(ring: Array) -> Array:
        return np.cross(corners[ring], corners[np.roll(ring, -1)]).sum(axis=0)

    up = normal(outline)
    left = [hole[::-1] if normal(hole) @ up > 0 else hole for hole in holes if len(hole) >= 3]
    while left:
        here = corners[outline]
        after, before = (np.roll(here, step, axis=0) - here for step in (-1, 1))
        cuts = corners[np.concatenate(left)][:, None] - here
        # A cut must leave its corner inwards, which also tells apart the two ends of an earlier cut.
        sides = np.cross(after, cuts) @ up >= 0, np.cross(cuts, before) @ up >= 0
        inward = np.where(np.cross(after, before) @ up > 0, sides[0] & sides[1], sides[0] | sides[1])
        far, near = np.unravel_index(np.where(inward, (cuts**2).sum(axis=2), np.inf).argmin(), inward.shape)
        ends = np.cumsum([len(hole) for hole in left])
        which = int(np.searchsorted(ends, far, side="right"))
        hole = np.roll(left.pop(which), ends[which] - far)
        outline = np.concatenate((outline[: near + 1], hole, hole[:1], outline[near:]))
    return outline


def _clip_ears(points: Array, normal: Array) -> Array:
    """A fan over a concave polygon would fill its notches, and so change the outline."""
    left, triangles, misses = list(range(len(points))), [], 0
    while len(left) > 3:
        ear = points[left[:3]]
        inward = np.cross(normal, np.roll(ear, -1, axis=0) - ear)
        others = points[left[3:], None]
        inside = (((others - ear) * inward).sum(axis=2) >= 0).all(axis=1) & (others != ear).any(axis=2).all(axis=1)
        # A polygon that crosses itself has no ear, and loses any corner once all have been tried.
        if misses > len(left) or ((ear[2] - ear[0]) @ inward[0] > 0 and not inside.any()):
            triangles.append(left[:3])
            del left[1]
            misses = 0
        else:
            left.append(left.pop(0))
            misses += 1
    return np.array([*triangles, left])
