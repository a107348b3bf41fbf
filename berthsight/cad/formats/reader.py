"""Choosing a reader for a file, and refusing one that holds no usable surface."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from berthsight.cad.formats.collada_file import read_collada
from berthsight.cad.formats.gltf import read_gltf
from berthsight.cad.formats.obj import read_obj
from berthsight.cad.formats.ply import read_ply
from berthsight.cad.formats.scene import LARGEST_FILE_BYTES, LINES, Cad
from berthsight.cad.formats.step import read_step
from berthsight.cad.formats.stl import read_stl
from berthsight.cad.formats.threeds import read_3ds
from berthsight.cad.formats.threemf import read_3mf
from berthsight.cad.formats.urdf import read_urdf
from berthsight.datasets.text import read_bytes, too_deep
from berthsight.errors import InputError


def _read_robot(path: Path, content: bytes) -> Cad:
    def read_mesh(file: Path) -> Cad:
        if READERS.get(file.suffix.lower()) is _read_robot:
            raise InputError(f"{path} names {file.name} as a mesh, and it is a robot")
        return read_cad(file)

    return read_urdf(path, content, read_mesh)


READERS: dict[str, Callable[[Path, bytes], Cad]] = {
    ".stl": read_stl,
    ".obj": read_obj,
    ".ply": read_ply,
    ".gltf": read_gltf,
    ".glb": read_gltf,
    ".dae": read_collada,
    ".3mf": read_3mf,
    ".step": read_step,
    ".stp": read_step,
    ".3ds": read_3ds,
    ".urdf": _read_robot,
    ".xacro": _read_robot,
}


def read_cad(path: Path) -> Cad:
    content, suffix = read_bytes(path, LARGEST_FILE_BYTES), path.suffix.lower()
    if suffix not in READERS:
        kinds = ", ".join(kind for kind in READERS if kind != ".xacro")
        raise InputError(
            f"{path} is not a kind of mesh that can be read ({kinds}) or a target file (.toml); export it "
            f"as GLB or STEP from the program that made it, or convert it: assimp export {path.name} {path.stem}.glb"
        )
    if content.startswith(b"version https://git-lfs"):
        raise InputError(f"{path} is a Git LFS pointer, not the mesh; fetch that with `git lfs pull`")
    try:
        with np.errstate(all="ignore"):
            cad = READERS[suffix](path, content)
    except InputError:
        raise
    except RecursionError:
        raise too_deep(path) from None
    except Exception as error:  # The libraries fail on a damaged file with errors of every kind.
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error) or type(error).__name__
        raise InputError(f"{path} is damaged, cut short or not {suffix[1:].upper()}: {cause[:200]}") from error
    _require_surface(path, cad)
    return cad


def _require_surface(path: Path, cad: Cad) -> None:
    if not cad.pieces and (reasons := sorted({each.reason for each in cad.omissions} - {LINES})):
        raise InputError(f"{path} is empty of faces: all that it holds is left out, as {', or '.join(reasons)}")
    if not cad.pieces:
        raise InputError(f"{path} is empty of faces; points and lines cannot be trained on, so export a surface")
    if not all(np.isfinite(piece.mesh.vertices).all() for piece in cad.pieces):
        raise InputError(f"{path} has a vertex that is NaN or infinite; repair it, or export it again")
    if not any(piece.mesh.vertices.any() for piece in cad.pieces):
        raise InputError(f"{path} decodes to zeros: every vertex is at the origin; export it again without compression")
    if cad.metres_per_unit is not None and not 0 < cad.metres_per_unit < np.inf:
        raise InputError(f"{path} says that its unit is {cad.metres_per_unit:g} m; correct that in the file")
