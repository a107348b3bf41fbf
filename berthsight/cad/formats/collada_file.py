"""COLLADA 1.4 and 1.5. The file's `up_axis` is not applied, so the body frame stays the file's own.

pycollada is not used, since it drops a part whose material is broken, and refuses a file for a light or an animation.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from berthsight.cad.formats.collada_document import Document, inputs
from berthsight.cad.formats.collada_meshes import geometry_node, positions
from berthsight.cad.formats.scene import HIDDEN, UNPLACED, Cad, Node, placed, scaling
from berthsight.cad.formats.skinning import skinned
from berthsight.cad.formats.xml_text import Element, numbers, tag
from berthsight.datasets.text import DEEPEST_NESTING, too_deep
from berthsight.numerics.arrays import Array

_DRAWN = ("{*}instance_geometry", "{*}instance_controller", "{*}instance_node")
# From 2.80, Blender gives a skin's bind shape within its node, where the format has it in the scene.
_BINDS_LOCALLY = re.compile(r"Blender (2\.[89]|[3-9]\.)")
_SIZES = {"matrix": 16, "translate": 3, "rotate": 4, "scale": 3, "lookat": 9, "skew": 7}


def read_collada(path: Path, content: bytes) -> Cad:
    document = Document(path, content, {})
    builder = _Builder(_up(document.root))
    chosen = document.root.find("{*}scene/{*}instance_visual_scene")
    owner, scene = document, document.root.find("{*}library_visual_scenes/{*}visual_scene")
    if chosen is not None and (scene is None or chosen.get("url", "")[:1] != "#" or document.has(chosen.get("url"))):
        owner, scene = document.find(chosen.get("url"), "visual_scene")
    unit = _unit(document.root)
    nodes = [] if scene is None else [replace(builder.linked(owner, scene, unit, 0), name="", aliases=())]
    for geometry in document.root.iterfind("{*}library_geometries/{*}geometry"):
        if geometry not in builder.drawn:
            nodes.append(Node(_name(geometry), unread=[UNPLACED]))
    return placed(path, Node(children=nodes), unit)


@dataclass
class _Builder:
    up: str
    drawn: set[Element] = field(default_factory=set)
    _nodes: dict[Element, Node] = field(default_factory=dict)

    def linked(self, document: Document, element: Element, unit: float, depth: int) -> Node:
        """A node, as seen from one whose unit is `unit` metres."""
        if depth > DEEPEST_NESTING:
            raise too_deep(document.path)
        if element not in self._nodes:
            self._nodes[element] = self._node(document, element, depth)
        node = self._nodes[element]
        return replace(node, parent_from_node=scaling(_unit(element) / unit) @ node.parent_from_node)

    def _node(self, document: Document, element: Element, depth: int) -> Node:
        # A node that only holds a light or a camera is not looked at, so nothing in it can refuse the file.
        if next(element.iter(*_DRAWN), None) is None:
            return Node()
        name, unit, children = _name(element), _unit(element), []
        for child in element:
            if tag(child) == "node":
                children.append(self.linked(document, child, unit, depth + 1))
            elif tag(child) == "instance_node" and (url := child.get("url"))[:1] == "#" and not document.has(url):
                children.append(Node(url[1:], unread=["a node that the file uses and does not hold"]))
            elif tag(child) == "instance_node":
                children.append(self.linked(*document.find(child.get("url"), "node"), unit, depth + 1))
            elif tag(child) in ("instance_geometry", "instance_controller"):
                owner, source = document.find(child.get("url"), tag(child).removeprefix("instance_"))
                geometry, points, parent_from_shape = self._shape(owner, source, child, document)
                shape = geometry_node(*geometry, points, name or _name(geometry[1]), document, child)
                children.append(replace(shape, parent_from_node=parent_from_shape))
        flags = [(flag.text or "").strip().lower() for flag in element.iterfind("{*}extra/{*}technique/{*}visibility")]
        hidden = any(flag == "false" or (flag and not flag.strip("0.")) for flag in flags)
        return Node(name, _matrix(element), children=children, left_out=HIDDEN if hidden else "")

    def _shape(
        self, document: Document, source: Element, instance: Element, user: Document
    ) -> tuple[tuple[Document, Element], Array, Array]:
        """The geometry under any controllers, its positions as they leave them, and the matrix into the node."""
        node = instance.getparent()
        if tag(source) == "geometry":
            self.drawn.add(source)
            if _up(source) != self.up:
                user.assets.warn(f"{_name(source)!r} is {_up(source)} in a scene that is {self.up}, and is not turned")
            return (document, source), positions(document, source), scaling(_unit(source) / _unit(node))
        control = next(child for child in source if tag(child) in ("skin", "morph"))
        base = document.find(control.get("source"), "geometry", "controller")
        geometry, points, matrix = self._shape(*base, instance, user)
        if tag(control) == "morph":
            lists = inputs(control.find("{*}targets"))
            names, weights = document.words(lists["MORPH_TARGET"]), document.table(lists["MORPH_WEIGHT"])[:, 0]
            origin = 0 if control.get("method") == "RELATIVE" else points
            for name, weight in zip(names, weights, strict=True):
                target = self._shape(*document.find(name, "geometry"), instance, user)[1]
                points = points + weight * (target - origin) if weight else points
            return geometry, points, matrix
        bind = numbers(control.findtext("{*}bind_shape_matrix"))
        points = points @ bind.reshape(4, 4)[:3, :3].T + bind[3:12:4] if bind.size else points
        if _BINDS_LOCALLY.match((document.root.findtext("{*}asset/{*}contributor/{*}authoring_tool") or "").strip()):
            points, matrix = points @ (top := _top_from_node(node))[:3, :3].T + top[:3, 3], np.linalg.inv(top)
        try:
            # Only its joints place a skin, so the transforms above it are undone.
            return geometry, _posed(document, control, points, user, instance), np.linalg.inv(_top_from_node(node))
        except (KeyError, IndexError, ValueError) as error:
            cause = f"{error} is missing" if isinstance(error, KeyError) else error
            user.assets.warn(f"the skin of {_name(node)!r} cannot be posed ({cause}), so it is left as it was bound")
            return geometry, points, matrix


def _posed(document: Document, skin: Element, points: Array, user: Document, instance: Element) -> Array:
    lists, influences = inputs(skin.find("{*}joints")), skin.find("{*}vertex_weights")
    joints = _joints(user, instance)
    matrices = np.array([_top_from_node(joints[name]) for name in document.words(lists["JOINT"])]).reshape(-1, 4, 4)
    if "INV_BIND_MATRIX" in lists:
        matrices = matrices @ document.table(lists["INV_BIND_MATRIX"]).reshape(-1, 4, 4)
    given = inputs(influences)
    joint_at, weight_at = (int(given[name].get("offset", 0)) for name in ("JOINT", "WEIGHT"))
    rows = numbers(influences.findtext("{*}v")).astype(int).reshape(-1, max(joint_at, weight_at) + 1)
    counts = numbers(influences.findtext("{*}vcount")).astype(int)
    weights = document.table(given["WEIGHT"])[rows[:, weight_at], 0]
    # Joint -1 is the bind shape itself.
    matrices = np.concatenate((matrices, [np.eye(4)]))
    return skinned(points, matrices, np.repeat(np.arange(len(counts)), counts), rows[:, joint_at], weights)


def _joints(document: Document, instance: Element) -> dict[str, Element]:
    """Nodes by what a skin may call them. A sid under the instance's own skeletons comes before all else."""
    urls = [(each.text or "").strip() for each in instance.iterfind("{*}skeleton")]
    skeletons = [document.find(url, "node")[1] for url in urls if document.has(url)]
    scopes = (document.root, *skeletons)
    return {node.get(key): node for scope in scopes for key in ("name", "id", "sid") for node in scope.iter("{*}node")}


def _name(element: Element) -> str:
    return element.get("name") or element.get("id") or ""


def _stated(element: Element, key: str) -> Element:
    """A part of the nearest <asset>. Any element may begin with one, which holds for all within it."""
    *inner, root = list(chain([element], element.iterancestors()))
    assets = (*(next(iter(each), None) for each in inner), root.find("{*}asset"))
    found = (asset.find(f"{{*}}{key}") for asset in assets if asset is not None and tag(asset) == "asset")
    return next((each for each in found if each is not None), None)


def _unit(element: Element) -> float:
    unit = _stated(element, "unit")
    return 1.0 if unit is None else float(unit.get("meter", "1").replace(",", ".") or 1) or 1.0


def _up(element: Element) -> str:
    return "Y_UP" if (axis := _stated(element, "up_axis")) is None else (axis.text or "").strip()


def _top_from_node(node: Element) -> Array:
    matrix = _matrix(node)
    for above in node.iterancestors("{*}node"):
        matrix = _matrix(above) @ matrix
    return matrix


def _matrix(node: Element) -> Array:
    matrix = np.eye(4)
    for step in (step for step in node if tag(step) in _SIZES):
        if len(values := numbers(step.text)) != _SIZES[tag(step)]:
            raise ValueError(f"the <{tag(step)}> at line {step.sourceline} needs {_SIZES[tag(step)]} numbers")
        matrix = matrix @ _transform(tag(step), values)
    return matrix


def _transform(kind: str, values: Array) -> Array:
    def unit(vector: Array) -> Array:
        return vector / (np.linalg.norm(vector) or 1)

    matrix = values.reshape(4, 4) if kind == "matrix" else scaling(values) if kind == "scale" else np.eye(4)
    if kind == "translate":
        matrix[:3, 3] = values
    elif kind == "rotate":
        matrix[:3, :3] = Rotation.from_rotvec(unit(values[:3]) * values[3], degrees=True).as_matrix()
    elif kind == "lookat":
        eye, interest, up = values.reshape(3, 3)
        back = unit(eye - interest)
        right = unit(np.cross(up, back))
        matrix[:3] = np.column_stack((right, np.cross(back, right), back, eye))
    elif kind == "skew":
        # RenderMan's: points slide along the second axis, by as much as turns the first through the angle.
        turned, along = unit(values[1:4]), unit(values[4:])
        across = unit(turned - (turned @ along) * along)
        start = np.arctan2(turned @ along, turned @ across)
        matrix[:3, :3] += (np.tan(start + np.radians(values[0])) - np.tan(start)) * np.outer(along, across)
    return matrix
