"""The visuals of a URDF's links: primitives, materials and meshes, as RViz shows them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from berthsight.cad import primitives
from berthsight.cad.formats.scene import Cad, Node, require_within_limits, scaling
from berthsight.cad.formats.surfaces import Assets, surface
from berthsight.cad.formats.urdf_packages import MeshFinder
from berthsight.cad.formats.xml_text import Element, numbers, tag
from berthsight.geometry.mesh import PLAIN_ALBEDO, Mesh
from berthsight.numerics.arrays import Array

_Z_UP_FROM_Y_UP = np.array([[1.0, 0, 0, 0], [0, 0, -1, 0], [0, 1, 0, 0], [0, 0, 0, 1]])
# All that a link and a visual may hold. A misspelt <origin> or <visual> would otherwise change the shape unseen.
_CHILDREN = {
    "link": {"visual", "collision", "inertial", "contact", "material", "collision_checking", "self_collision_checking"},
    "visual": {"origin", "geometry", "material"},
    "joint": {"origin", "parent", "child", "axis", "limit", "mimic", "dynamics", "calibration", "safety_controller"},
}
_ATTRIBUTES = {"origin": {"xyz", "rpy", "quat_xyzw"}, "axis": {"xyz", "rpy"}, "mesh": {"filename", "scale", "name"}}


def attribute(element: Element, name: str, default: Sequence[float], needed: bool = False) -> Array:
    """As many numbers as `default` has."""
    if not needed and (element is None or not element.get(name, "").strip()):
        return np.array(default, dtype=float)
    try:
        if len(values := numbers(element.get(name))) == len(default) and not np.isnan(values).any():
            return values
    except ValueError:
        pass
    raise ValueError(
        f"at line {element.sourceline}, the {name} of <{tag(element)}> is {element.get(name)!r}; it needs "
        + (f"{len(default)} numbers, with spaces between" if len(default) > 1 else "a number")
    )


def origin(owner: Element) -> Array:
    """The (4, 4) placing of a joint or a visual."""
    element, matrix = owner.find("{*}origin"), np.eye(4)
    if element is not None and element.get("quat_xyzw"):
        matrix[:3, :3] = Rotation.from_quat(attribute(element, "quat_xyzw", [0, 0, 0, 1])).as_matrix()
    else:
        matrix[:3, :3] = Rotation.from_euler("xyz", attribute(element, "rpy", [0, 0, 0])).as_matrix()
    matrix[:3, 3] = attribute(element, "xyz", [0, 0, 0])
    return matrix


class Visuals:
    def __init__(self, assets: Assets, robot: Element, read_mesh: Callable[[Path], Cad]) -> None:
        self._assets, self._read_mesh = assets, read_mesh
        self._files: dict[Path, Cad] = {}
        self._faces = 0
        meshes = robot.iterfind("{*}link/{*}visual/{*}geometry/{*}mesh")
        self._finder = MeshFinder(assets, (mesh.get("filename", "") for mesh in meshes))
        # A name means its first definition, even in a visual that defines it again. The robot's own come first.
        defined = (*robot.iterfind("{*}material"), *robot.iterfind("{*}link/{*}visual/{*}material"))
        self._materials = {each.get("name"): each for each in reversed(defined) if len(each)}
        for element in (each for top in robot if tag(top) in _CHILDREN for each in top.iter()):
            self._warn_of_unknown(element)
        for stray in (
            each
            for each in robot
            if tag(each) not in ("link", "gazebo") and next(each.iter("{*}visual"), None) is not None
        ):
            assets.warn(f"the <{tag(stray)}> at line {stray.sourceline} is not a link, and its visual is left out")

    def of(self, link: Element) -> Node:
        """In the link's frame."""
        visuals = [self._visual(link.get("name"), visual) for visual in link.iterfind("{*}visual")]
        unseen = not visuals and link.find("{*}collision") is not None
        return Node(children=visuals, unread=["collision geometry with no visual"] if unseen else [])

    def _warn_of_unknown(self, element: Element) -> None:
        kind = tag(element)
        unknown = [
            f"<{each.tag}>"
            for each in element
            if kind in _CHILDREN and tag(each) not in _CHILDREN[kind] and not each.prefix
        ]
        unknown += [name for name in element.attrib if kind in _ATTRIBUTES and name not in _ATTRIBUTES[kind]]
        for name in unknown:
            self._assets.warn(f"{name} in a <{kind}> is not URDF, and is passed over")
        if kind in _CHILDREN and len(element.findall("{*}origin")) > 1:
            self._assets.warn(f"the <{kind}> at line {element.sourceline} has several origins, and the first is used")

    def _visual(self, link: str, visual: Element) -> Node:
        name = visual.get("name", "")
        given = [shape for shape in visual.iterfind("{*}geometry/*") if not shape.prefix]
        shapes = [self._shape(shape) for shape in given[:1]]
        unread = [] if len(given) == 1 else ["a visual's second shape" if given else "a visual with no geometry"]
        for node in (each for shape in shapes for each in (shape, *shape.children)):
            node.meshes = [self._painted(name or link, mesh, visual.find("{*}material")) for mesh in node.meshes]
            self._faces += sum(len(mesh.faces) for mesh in node.meshes)
            require_within_limits(self._assets.path, self._faces)
        return Node(name, origin(visual), children=shapes, unread=unread)

    def _shape(self, shape: Element) -> Node:
        def length(name: str) -> float:
            return float(attribute(shape, name, [0], needed=True)[0])

        match tag(shape):
            case "mesh":
                return self._mesh(shape)
            case "box":
                mesh = primitives.box(list(attribute(shape, "size", [0, 0, 0], needed=True)))
            case "cylinder":
                mesh = primitives.cylinder(length("radius"), length("length"))
            case "sphere":
                mesh = primitives.sphere(length("radius"))
            case "capsule":
                mesh = primitives.capsule(length("radius"), length("length"))
            case kind:
                return Node(unread=[f"a <{kind}>, which is not a shape of URDF"])
        return Node(meshes=[mesh]) if mesh.face_normals.any() else Node(unread=["a shape of no size"])

    def _mesh(self, shape: Element) -> Node:
        file = self._finder.find(shape.get("filename", ""), shape.sourceline)
        if file not in self._files:
            self._files[file] = self._read_mesh(file)
        cad, uniform = self._files[file], len(shape.get("scale", "").split()) == 1
        scale, unit = attribute(shape, "scale", [1] if uniform else [1, 1, 1]), cad.metres_per_unit or 1.0
        if file.suffix.lower() == ".3mf":
            if not np.allclose(abs(scale), unit):
                self._assets.warn(f"as in RViz, only its `scale` sizes {file.name}, and not its own unit of {unit:g} m")
            unit = 1.0
        elif unit != 1 and np.allclose(abs(scale), unit):
            self._assets.warn(f"{file.name} is scaled by {unit:g} twice: by its own unit, and by its `scale`")
        matrix = scaling(scale * unit)
        if file.suffix.lower() in (".gltf", ".glb"):
            self._assets.warn("glTF meshes are turned from y up to z up, as RViz and Drake do and some tools do not")
            matrix = matrix @ _Z_UP_FROM_Y_UP
        return Node("", matrix, children=[Node(aliases=piece.names, meshes=[piece.mesh]) for piece in cad.pieces])

    def _painted(self, name: str, mesh: Mesh, material: Element) -> Mesh:
        """A mesh's own colours come before the visual's."""
        if material is None or mesh.textures or not np.allclose(mesh.colours, PLAIN_ALBEDO):
            return mesh

        def paint() -> Mesh:
            defined = self._materials[material.get("name")] if material.get("name") else material
            if any(each.get("filename") for each in defined.iterfind("{*}texture")):
                self._assets.warn(f"the texture of the material {defined.get('name')!r} is not applied")
            *colour, alpha = attribute(defined.find("{*}color"), "rgba", [*[PLAIN_ALBEDO] * 3, 1])
            if alpha == 0:
                self._assets.warn_of_transparent(name)
            return replace(mesh, colours=surface(mesh.vertices, mesh.faces, colour).colours)

        return self._assets.painted(name, mesh.vertices, mesh.faces, paint)
