"""URDF: a tree of links, whose revolute joints become free hinges. The root link's frame is the body frame."""

import math
import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from berthsight.cad.formats.scene import Cad, Joint, Node, listed, placed
from berthsight.cad.formats.surfaces import Assets
from berthsight.cad.formats.urdf_visuals import Visuals, attribute, origin
from berthsight.cad.formats.xml_text import Element, parse_xml, tag
from berthsight.datasets.text import DEEPEST_NESTING, too_deep
from berthsight.errors import InputError
from berthsight.geometry.hinges import MOST_HINGES
from berthsight.geometry.rotations import exp_rotation
from berthsight.numerics.arrays import Array

# Of links, of joints and of visuals. Humanoid robots have about a hundred.
MOST_LINKS = 2000

# A macro in these changes no shape.
_FOR_OTHER_TOOLS = ("gazebo", "ros2_control")
_SUBSTITUTION = re.compile(r"\$\{|\$\((arg|eval|env|optenv) ")
_TURNING = ("revolute", "continuous")
_KINDS = (*_TURNING, "fixed", "prismatic", "planar", "floating")
_WHOLE_TURN = (-math.pi, math.pi)


def read_urdf(path: Path, content: bytes, read_mesh: Callable[[Path], Cad]) -> Cad:
    try:
        robot = parse_xml(path, content)
    except InputError as error:
        # A fragment that is only ever included need not declare the prefix.
        if undeclared := re.search(r"prefix xacro on (\S+)", str(error)):
            raise _template(path, f"<xacro:{undeclared[1]}>") from error
        raise
    if tag(robot) != "robot":
        raise InputError(f"{path} is not a URDF file: it begins with <{tag(robot)}>, not <robot>")
    for kind, found in (("links", "{*}link"), ("joints", "{*}joint"), ("visuals", "{*}link/{*}visual")):
        if len(robot.findall(found)) > MOST_LINKS:
            raise InputError(f"{path} has more than {MOST_LINKS:,} {kind}, the limit; join the fixed ones into meshes")
    for element in (each for top in robot if tag(top) not in _FOR_OTHER_TOOLS for each in top.iter("{*}*")):
        if element.prefix == "xacro" or "xacro" in element.nsmap.get(element.prefix, ""):
            raise _template(path, f"<xacro:{tag(element)}> at line {element.sourceline}")
        if value := next(filter(_SUBSTITUTION.search, element.attrib.values()), None):
            raise _template(path, f"{value[:60]!r} at line {element.sourceline}")
    return placed(path, _Robot(Assets(path), robot, read_mesh).tree(), 1.0)


def _template(path: Path, sign: str) -> InputError:
    plain = path.name.removesuffix(".xacro").removesuffix(".urdf")
    return InputError(
        f"{path} has {sign}, so it is a xacro template; expand it first: xacro {path.name} > {plain}_expanded.urdf"
    )


@dataclass(frozen=True, eq=False)
class _Drive:
    """A joint's angle is `sign` times that of the joint `name`, plus `offset_rad`."""

    name: str
    range_rad: tuple[float, float]
    rest_rad: float = 0.0
    sign: float = 1.0
    offset_rad: float = 0.0


class _Robot:
    def __init__(self, assets: Assets, robot: Element, read_mesh: Callable[[Path], Cad]) -> None:
        self._assets = assets
        links, self._joints = self._by_name(robot, "link"), self._by_name(robot, "joint")
        if not links:
            raise self._error("it has no <link>, so there is nothing to see")
        self._below: dict[str, list[str]] = defaultdict(list)
        self._child: dict[str, str] = {}
        children = set()
        for name, joint in self._joints.items():
            parent, child = (
                next((e.get("link") for e in joint.iterfind(f"{{*}}{end}")), None) for end in ("parent", "child")
            )
            if parent not in links or child not in links:
                raise self._error(f"the joint {name!r} joins {parent!r} to {child!r}, and one of those is not a link")
            if child in children:
                raise self._error(f"the link {child!r} is the child of two joints")
            if joint.get("type") not in _KINDS:
                raise self._error(f"the joint {name!r} is of the type {joint.get('type')!r}; use {', '.join(_KINDS)}")
            self._below[parent].append(name)
            self._child[name] = child
            children.add(child)
        roots = [name for name in links if name not in children]
        if len(roots) != 1:
            raise self._error(
                f"its joints must join its links into one tree, but the roots are: {listed(roots) or 'none'}"
            )
        self._root, visuals = roots[0], Visuals(assets, robot, read_mesh)
        self._visuals = {name: visuals.of(link) for name, link in links.items()}
        self._areas: dict[str, float] = {}
        self._measure(self._root, 0)
        if loop := [name for name in links if name not in self._areas]:
            raise self._error(f"the links {listed(loop)} form a loop")
        self._held: dict[str, list[str]] = defaultdict(list)
        self._free = self._choose_free()

    def tree(self) -> Node:
        root = self._link(self._root)
        for reason, names in self._held.items():
            self._assets.warn(
                f"held at rest, as {reason}: {listed(names)}; poses are wrong or refused if one has moved"
            )
        return root

    def _error(self, message: str) -> InputError:
        return InputError(f"{self._assets.path}: {message}")

    def _by_name(self, robot: Element, kind: str) -> dict[str, Element]:
        found: dict[str, Element] = {}
        for element in robot.iterfind(f"{{*}}{kind}"):
            if not (name := element.get("name")) or name in found:
                raise self._error(f"the {kind} at line {element.sourceline} needs a name of its own")
            found[name] = element
        return found

    def _measure(self, link: str, depth: int) -> float:
        """The area of a link's visuals, with those of all below it."""
        if depth > DEEPEST_NESTING:
            raise too_deep(self._assets.path)
        below = sum(self._measure(self._child[joint], depth + 1) for joint in self._below[link])
        self._areas[link] = _area(self._visuals[link]) + below
        return self._areas[link]

    def _size(self, joint: str) -> float:
        return self._areas[self._child[joint]]

    def _drive(self, name: str, followers: tuple[str, ...] = ()) -> _Drive:
        joint = self._joints[name]
        if joint.get("type") not in (*_TURNING, "prismatic"):
            return _Drive(name, (0.0, 0.0))
        if (mimic := joint.find("{*}mimic")) is not None:
            if (leader := mimic.get("joint")) in self._joints and leader not in (*followers, name):
                if len(followers) > DEEPEST_NESTING:
                    raise too_deep(self._assets.path)
                return self._following(name, mimic, self._drive(leader, (*followers, name)))
            self._assets.warn(f"the joint {name!r} mimics {leader!r}, which cannot lead it, so it moves by itself")
        if (limit := joint.find("{*}limit")) is None or joint.get("type") == "continuous":
            return _Drive(name, _WHOLE_TURN)
        low, high = (float(attribute(limit, end, [0])[0]) for end in ("lower", "upper"))
        return self._own(name, low, high, min(max(0.0, low), high)) if low <= high else _Drive(name, (0.0, 0.0))

    def _following(self, name: str, mimic: Element, leader: _Drive) -> _Drive:
        """At `multiplier * q + offset`, whatever its own limits. A gear is left to be found apart."""
        ratio, offset = float(attribute(mimic, "multiplier", [1])[0]), float(attribute(mimic, "offset", [0])[0])
        sign, offset = ratio * leader.sign, ratio * leader.offset_rad + offset
        if abs(sign) == 1 and all(self._joints[each].get("type") in _TURNING for each in (name, leader.name)):
            return replace(leader, sign=sign, offset_rad=offset)
        low, high = sorted(sign * end + offset for end in leader.range_rad)
        if sign and leader.range_rad == _WHOLE_TURN:
            low, high = -math.inf, math.inf
        return self._own(name, low, high, sign * leader.rest_rad + offset)

    def _own(self, name: str, low: float, high: float, rest: float) -> _Drive:
        if high - low >= math.tau and self._joints[name].get("type") in _TURNING:
            return _Drive(name, _WHOLE_TURN, math.remainder(rest, math.tau))
        return _Drive(name, (low, high), rest)

    def _first_turning(self, link: str) -> tuple[list[str], bool]:
        """The joints that can turn something about a fixed line of `link`, and whether anything is fixed to it."""
        found, fixed = [], _area(self._visuals[link]) > 0
        for name in filter(self._size, self._below[link]):
            if self._joints[name].get("type") in _TURNING and np.ptp(self._drive(name).range_rad) > 0:
                found.append(name)
            else:
                further, more = self._first_turning(self._child[name])
                found, fixed = found + further, fixed or more
        return found, fixed

    def _choose_free(self) -> dict[str, str]:
        """For each joint nearest the bus, an empty string if it is free, and else why not."""
        joints, has_bus = self._first_turning(self._root)
        chosen: dict[str, str] = {}
        while joints and not has_bus:
            joints.remove(largest := max(joints, key=self._size))
            chosen[largest] = "a joint that carries the bus"
            further, has_bus = self._first_turning(self._child[largest])
            joints += further
        joints.sort(key=self._size, reverse=True)
        drives = list(dict.fromkeys(self._drive(name).name for name in joints))[:MOST_HINGES]
        too_many = f"only the {MOST_HINGES} largest can be free"
        return chosen | {name: "" if self._drive(name).name in drives else too_many for name in joints}

    def _link(self, name: str) -> Node:
        return Node(name, children=[self._visuals[name], *(self._jointed(joint) for joint in self._below[name])])

    def _jointed(self, name: str) -> Node:
        element, motion = self._joints[name], np.eye(4)
        kind, node, reason = element.get("type"), self._link(self._child[name]), ""
        if kind in (*_TURNING, "prismatic") and self._size(name):
            axis, drive = self._axis(element), self._drive(name)
            free = self._free.get(name) == ""
            amount = drive.offset_rad + (0 if free else drive.sign * drive.rest_rad)
            if kind == "prismatic":
                motion[:3, 3] = amount * axis
            else:
                motion[:3, :3] = exp_rotation(amount * axis)
            if free:
                node.joint = Joint(drive.name, np.zeros(3), drive.sign * axis, drive.range_rad, drive.rest_rad)
            elif kind in _TURNING:
                locked = np.ptp(drive.range_rad) == 0
                reason = self._free.get(name, "its limits leave no range" if locked else "a joint on a free hinge")
        # A joint that moves the whole craft against the world changes no shape.
        if kind not in (*_TURNING, "fixed") and 0 < self._size(name) < self._areas[self._root]:
            reason = f"a {kind} joint, which cannot be free"
        if reason:
            self._held[reason].append(name)
        return replace(node, parent_from_node=origin(element) @ motion, aliases=[name])

    def _axis(self, joint: Element) -> Array:
        axis = attribute(joint.find("{*}axis"), "xyz", [1, 0, 0])
        if not axis.any():
            raise self._error(f"the axis of the joint {joint.get('name')!r} is zero")
        return axis / np.linalg.norm(axis)


def _area(node: Node, above: Array | None = None) -> float:
    linear = node.parent_from_node[:3, :3] if above is None else above @ node.parent_from_node[:3, :3]
    sides = (np.diff((mesh.vertices @ linear.T)[mesh.faces], axis=1) for mesh in node.meshes)
    own = sum(np.linalg.norm(np.cross(each[:, 0], each[:, 1]), axis=1).sum() / 2 for each in sides)
    return float(own + sum(_area(child, linear) for child in node.children))
