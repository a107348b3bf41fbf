"""STEP. OpenCASCADE, which is installed as an extra, meshes and places the parts; the rest is read from the text."""

import ctypes
import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from berthsight.cad.formats.gltf import GltfScene
from berthsight.cad.formats.scene import HIDDEN, LARGEST_FILE_BYTES, LINES, Cad, Node, listed, placed, scaling
from berthsight.cad.formats.step_products import Products
from berthsight.cad.formats.surfaces import Assets
from berthsight.datasets.text import DEEPEST_NESTING, decode_text, read_bytes, too_deep
from berthsight.errors import InputError
from berthsight.geometry.mesh import Mesh

# A facet turns by at most this much, which keeps a round part within 0.2% of its radius.
_ANGLE_RAD = 0.25
# And it strays from the surface by at most this share of its edge's length.
_CHORD_SHARE = 0.02
_STANDARD_OUTPUT = 1
_SUFFIXES = (".step", ".stp", ".p21")


def read_step(path: Path, content: bytes) -> Cad:
    assembly = _Assembly(path, content, (), {})
    # The library gives metres. Going back to the file's numbers lets --units and --scale mean what they do elsewhere.
    unit = assembly.products.metres_per_unit()
    cad = placed(path, Node("", scaling(1 / unit), children=[assembly.root]), unit)
    if not cad.pieces:
        raise InputError(
            f"{path} holds no surface that OpenCASCADE can read{assembly.said}; export it again, or as GLB or STL"
        )
    return cad


class _Assembly:
    """One file's tree in metres, with those that it links to."""

    def __init__(self, path: Path, content: bytes, linked_from: tuple[Path, ...], trees: dict[Path, Node]) -> None:
        self._assets, self._chain, self._trees = Assets(path), (*linked_from, path.resolve()), trees
        self.products = Products(_checked_text(path, content))
        glb, complaints = _meshed(path, self.products.text_to_mesh())
        self.said = f" ({complaints[0]})" if complaints else ""
        if complaints:
            self._assets.warn(
                f"it may have lost faces or parts{self.said}; look at it with `berthsight inspect --report`"
            )
        for note in self.products.notes:
            self._assets.warn(note)
        self._links = self._linked_trees()
        self._reached: set[int] = set()
        self._patches = cache(_patches)
        self._scene = GltfScene(path, glb) if glb else None
        roots = self._scene.header["scenes"][0].get("nodes", []) if self._scene else []
        nodes = [self._node(index, frozenset())[0] for index in roots]
        self.root = Node(children=nodes + self._strays())

    def _linked_trees(self) -> dict[int, list[Node]]:
        links = {
            part: [name for name in names if name.lower().endswith(_SUFFIXES)]
            for part, names in self.products.links.items()
        }
        files = {name: self._assets.find(name) for names in links.values() for name in names}
        if missing := [name for name, file in files.items() if file is None]:
            raise InputError(
                f"{self._assets.path} keeps parts in other files, and these are missing: {listed(missing)}; put them "
                "beside it, or export the assembly as one file"
            )
        trees = {name: self._tree(file) for name, file in files.items() if file}
        found = {part: [trees[name] for name in names] for part, names in links.items()}
        for part, names in self.products.links.items():
            found[part] = found[part] or [Node(unread=[f"kept in {listed(names)}, which is not STEP"])]
        return found

    def _tree(self, file: Path) -> Node:
        if (key := file.resolve()) in self._chain:
            raise InputError(f"{self._assets.path} links to {file.name}, which contains it; export it as one file")
        if len(self._chain) > DEEPEST_NESTING:
            raise too_deep(self._assets.path)
        if key not in self._trees:
            self._trees[key] = _Assembly(file, read_bytes(file, LARGEST_FILE_BYTES), self._chain, self._trees).root
        return self._trees[key]

    def _node(self, index: int, uses: frozenset[int]) -> tuple[Node, int]:
        """A node of the library's, and how many of the file's faces it holds that are no inner part's."""
        assert self._scene
        node, table, products = self._scene.nodes[index], self._scene.header["nodes"][index], self.products
        use, part = products.named_by(node.name)
        uses |= {use} if use else set()
        below = [self._node(child, uses) for child in table.get("children", ())]
        shapes = node.children[len(below) :]
        children = [*(child for child, _ in below), *shapes]
        faces = sum(count for _, count in below) + sum(self._patches(mesh) for each in shapes for mesh in each.meshes)
        if part is None:
            return replace(node, children=children), faces
        self._reached.add(part)
        *aliases, name = products.names(part, use) or [""]
        children += [
            *self._links.get(part, ()),
            *(Node(body or f"a body of {name}", unread=[HIDDEN]) for body in products.hidden_bodies(part)),
        ]
        unread = [LINES] if products.has_lines(part) else []
        if faces < (whole := len(products.faces(part))):
            unread.append("faces that OpenCASCADE cannot read" + (f" ({whole - faces} of {whole})" if faces else ""))
        elif not (faces or unread or below) and products.bodies(part):
            unread.append("faces that OpenCASCADE cannot read")
        elif not (faces or below) and products.is_empty(part):
            unread.append("a part that has no geometry in this file")
        hidden = HIDDEN if products.is_hidden(part, uses) else ""
        return Node(name, node.parent_from_node, (), children, aliases, hidden, unread), 0

    def _strays(self) -> list[Node]:
        """What the library passed over. A file that is only a link stands for the file that it links to."""
        products = self.products
        nodes = [Node(name, unread=["a body of no part"]) for name in products.orphans()] if products.parts else []
        for part in (part for part in products.parts if part not in self._reached):
            *aliases, name = products.names(part) or [""]
            if part in self._links and len(products.parts) == 1:
                nodes.append(Node(name, children=self._links[part], aliases=aliases))
            elif part in self._links or products.bodies(part):
                nodes.append(Node(name, aliases=aliases, unread=["a part that OpenCASCADE cannot read or place"]))
        return nodes


def _patches(mesh: Mesh) -> int:
    """The library gives each face of a solid its own vertices, so each is one connected patch."""
    count, ends = len(mesh.vertices), (mesh.faces[:, :2].ravel(), mesh.faces[:, 1:].ravel())
    labels = connected_components(coo_array((np.ones(len(ends[0])), ends), (count, count)), directed=False)[1]
    return len(np.unique(labels[mesh.faces[:, 0]]))


def _checked_text(path: Path, content: bytes) -> str:
    text = decode_text(content, "replace")[0]
    if "ISO-10303-21" not in text[:200]:
        raise InputError(f"{path} is not a STEP file: it does not begin with 'ISO-10303-21'")
    if "END-ISO-10303-21" not in text:
        raise InputError(f"{path} is cut short: it does not end with 'END-ISO-10303-21'; copy or export it again")
    return text


def _meshed(path: Path, text: str) -> tuple[bytes, list[str]]:
    try:
        import cascadio
    except ImportError as error:
        raise InputError(
            f"{path} is STEP. Install its reader (pip install 'berthsight[step]'), or export it as GLB or STL"
        ) from error
    with _library_complaints() as complaints:
        glb = cascadio.load(text.encode(), "step", _CHORD_SHARE, _ANGLE_RAD, tol_relative=True, use_parallel=False)
    return glb, complaints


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
    complaints += [line.strip("* ") for line in uncoloured.splitlines() if "ERR" in line]
