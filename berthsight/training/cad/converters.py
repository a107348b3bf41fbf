"""STEP and 3DS, through libraries that are installed as extras."""

import ctypes
import logging
import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from berthsight.datasets.text import decode_text
from berthsight.errors import InputError
from berthsight.geometry.mesh import Mesh
from berthsight.training.cad.gltf import read_gltf
from berthsight.training.cad.scene import Cad, Node, placed
from berthsight.training.cad.surfaces import Assets, from_bottom_left, linear_from_srgb, surface

# A facet turns by at most this much, which keeps a round part within 0.2% of its radius.
_STEP_ANGLE_RAD = 0.25
# And it strays from the surface by at most this share of its edge's length.
_STEP_CHORD_SHARE = 0.02
_STEP_UNITS = {"INCH": 0.0254, "FOOT": 0.3048, "MICRO": 1e-6, "MILLI": 1e-3, "CENTI": 1e-2, "KILO": 1e3}
_STANDARD_OUTPUT = 1

_log = logging.getLogger(__name__)


def read_step(path: Path, content: bytes) -> Cad:
    content = decode_text(content, "replace")[0].encode()
    if b"ISO-10303-21" not in content[:200]:
        raise InputError(f"{path} is not a STEP file: it does not begin with 'ISO-10303-21'")
    if b"END-ISO-10303-21" not in content:
        raise InputError(f"{path} is cut short: it does not end with 'END-ISO-10303-21'; copy or export it again")
    try:
        import cascadio
    except ImportError as error:
        raise InputError(
            f"{path} is STEP. Install its reader (pip install 'berthsight[step]'), or export it as GLB or STL"
        ) from error
    with _library_complaints() as complaints:
        glb = cascadio.load(content, "step", _STEP_CHORD_SHARE, _STEP_ANGLE_RAD, tol_relative=True, use_parallel=False)
    pieces, said = read_gltf(path, glb).pieces if glb else (), f" ({complaints[0]})" if complaints else ""
    if not pieces:
        raise InputError(f"{path} holds no surface that OpenCASCADE can read{said}; export it again, or as GLB or STL")
    if complaints:
        _log.warning("%s may have lost faces or parts%s; look at it with `berthsight inspect --report`", path, said)
    # The library gives metres. Going back to the file's numbers lets --units and --scale mean what they do elsewhere.
    unit = _step_unit(content)
    return Cad(tuple(replace(p, mesh=replace(p.mesh, vertices=p.mesh.vertices / unit)) for p in pieces), unit)


@contextmanager
def _library_complaints() -> Iterator[list[str]]:
    """OpenCASCADE passes over what it cannot read, and says so only on standard output. The list fills on leaving."""
    complaints: list[str] = []
    with tempfile.TemporaryFile() as printed:
        usual = os.dup(_STANDARD_OUTPUT)
        os.dup2(printed.fileno(), _STANDARD_OUTPUT)
        try:
            yield complaints
        finally:
            if os.name == "posix":
                # C's library holds back what is printed to a file.
                ctypes.CDLL(None).fflush(None)
            os.dup2(usual, _STANDARD_OUTPUT)
            os.close(usual)
        printed.seek(0)
        uncoloured = re.sub(r"\x1b\[[\d;]*m", "", printed.read().decode(errors="replace"))
    complaints += [line.strip("* ") for line in uncoloured.splitlines() if re.search("ERR|skipped", line)]


def _step_unit(content: bytes) -> float:
    named = re.search(rb"(?i)CONVERSION_BASED_UNIT\s*\(\s*'(INCH|FOOT|MILLI|CENTI|MET)", content)
    named = named or re.search(rb"SI_UNIT\s*\(\s*\.?(\w+|\$)\.?\s*,\s*\.METRE\.", content)
    return _STEP_UNITS.get(named[1].decode().upper(), 1.0) if named else 1e-3


def read_3ds(path: Path, content: bytes) -> Cad:
    if content[:2] != b"MM" or len(content) < int.from_bytes(content[2:6], "little"):
        raise InputError(f"{path} is cut short, or is not a 3DS file; copy or export it again")
    try:
        import assimp_py
    except ImportError as error:
        raise InputError(
            f"{path} is 3DS. Install its reader (pip install 'berthsight[3ds]'), or convert the file: "
            f"assimp export {path.name} {path.stem}.glb"
        ) from error
    scene, assets = assimp_py.import_file(str(path), assimp_py.Process_Triangulate), Assets(path)

    def mesh(source: Any) -> Mesh:
        material, faces = scene.materials[source.material_index], np.array(source.indices).reshape(-1, 3)
        names = material["TEXTURES"].get(assimp_py.TextureType_DIFFUSE)
        if names and source.texcoords and (texture := assets.texture(names[0])) is not None:
            uv = from_bottom_left(np.array(source.texcoords[0]).reshape(source.num_vertices, -1))
            return surface(source.vertices, faces, None, texture, uv[faces])
        return surface(source.vertices, faces, linear_from_srgb(material["COLOR_DIFFUSE"][:3]))

    def convert(node: Any) -> Node:
        own = [meshes[index] for index in node.mesh_indices]
        return Node(node.name, np.array(node.transformation), own, [convert(child) for child in node.children])

    meshes = [mesh(source) for source in scene.meshes]
    # Assimp turns the root to put y up, which would change the body frame.
    return placed(path, replace(convert(scene.root_node), name="", parent_from_node=np.eye(4)))
