"""Face counts and bounds of CAD files, as Berthsight and Assimp read them. Needs the extra `3ds`, which is Assimp.

Give files or folders; by default, the reference data. Debian's assimp-testmodels has 131 more, in
/usr/share/assimp/models. A line is printed for each file on which the two differ, with Berthsight's warnings.
"""

import argparse
import logging
import logging.handlers
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path

import assimp_py
import numpy as np
from reference import data

from berthsight.cad.formats.reader import read_cad
from berthsight.errors import InputError

SUFFIXES = (".stl", ".obj", ".ply", ".gltf", ".glb", ".dae", ".3mf", ".3ds")
# As a share of the diagonal. Assimp works in single precision.
TOLERANCE = 1e-4


def summary(triangles: list[np.ndarray]) -> tuple[int, np.ndarray] | None:
    corners = np.concatenate([np.zeros((0, 3, 3)), *triangles])
    return (len(corners), np.array([corners.min(axis=(0, 1)), corners.max(axis=(0, 1))])) if len(corners) else None


def by_assimp(path: Path) -> tuple[int, np.ndarray] | None:
    try:
        scene = assimp_py.import_file(str(path), assimp_py.Process_Triangulate | assimp_py.Process_SortByPType)
    except (RuntimeError, ValueError):
        return None

    @np.errstate(invalid="ignore")
    def triangles(node, matrix: np.ndarray) -> list[np.ndarray]:
        meshes = [scene.meshes[index] for index in node.mesh_indices]
        meshes = [mesh for mesh in meshes if mesh.indices and len(mesh.indices) == 3 * mesh.num_faces]
        own = [np.reshape(mesh.vertices, (-1, 3))[np.reshape(mesh.indices, (-1, 3))] for mesh in meshes]
        below = [each for child in node.children for each in triangles(child, matrix @ child.transformation)]
        return [each @ matrix[:3, :3].T + matrix[:3, 3] for each in own] + below

    # For these Assimp puts the file's unit and a turn to y up in its root; Berthsight keeps the file's own frame.
    turned = path.suffix.lower() in (".dae", ".3ds")
    return summary(triangles(scene.root_node, np.eye(4) if turned else np.array(scene.root_node.transformation)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("places", type=Path, nargs="*")
    places = parser.parse_args().places or [data()]
    files = [file for place in places for file in (place, *sorted(place.rglob("*"))) if file.suffix.lower() in SUFFIXES]
    warnings = logging.handlers.BufferingHandler(1000)
    logging.getLogger("berthsight").addHandler(warnings)
    tally, pool = Counter(), ProcessPoolExecutor(1)
    for file in files:
        warnings.flush()
        try:
            ours, said = summary([piece.mesh.vertices[piece.mesh.faces] for piece in read_cad(file).pieces]), ""
        except InputError as error:
            ours, said = None, str(error)
        try:
            theirs = pool.submit(by_assimp, file).result()
        except BrokenProcessPool:
            theirs, pool = None, ProcessPoolExecutor(1)
        if ours and theirs:
            apart = np.abs(ours[1] - theirs[1]).max() / np.linalg.norm(np.ptp(ours[1], axis=0))
            outcome = "agree" if ours[0] == theirs[0] and apart < TOLERANCE else "differ"
            said = f"{ours[0]} faces against {theirs[0]}, bounds {apart:.1e} apart"
        else:
            outcome = "only Berthsight" if ours else "only Assimp" if theirs else "neither"
        tally[outcome] += 1
        if outcome in ("differ", "only Assimp"):
            print(f"{outcome}: {file.name}: {said}", *(each.getMessage() for each in warnings.buffer), sep="\n    ")
    print(", ".join(f"{outcome}: {count}" for outcome, count in tally.most_common()))


if __name__ == "__main__":
    main()
