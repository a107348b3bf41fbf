"""A target from a mesh file, or from a TARGET.toml that assembles meshes and primitives."""

import fnmatch
import logging
import math
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeVar

import numpy as np
from scipy.spatial.transform import Rotation

from berthsight.cad import primitives
from berthsight.cad.file_pieces import chosen_scale, mounted_pieces
from berthsight.cad.formats.reader import read_cad
from berthsight.cad.formats.scene import Cad, Piece, require_within_limits
from berthsight.cad.hinged_pieces import MountedPiece, hinge_pose, in_boxes, turned
from berthsight.cad.marker_places import check_marker_places
from berthsight.cad.surface import surface_of
from berthsight.cad.target_schema import (
    METRES_PER_UNIT,
    HingeTable,
    PartTable,
    SymmetryTable,
    TargetTable,
    checked_tolerance,
    read_target_table,
)
from berthsight.errors import InputError
from berthsight.geometry.mesh import Mesh
from berthsight.geometry.pose import Pose
from berthsight.geometry.rotations import turn_from_z
from berthsight.models.target import MOST_TOLERANCE_RADII, Marker, Port, Symmetry, Target

# From a PocketQube to a little more than the ISS. A size outside is warned of, and one far outside refused.
_PLAUSIBLE_M, _POSSIBLE_M = (0.04, 150.0), (1e-6, 1e7)
# An origin or a port more than this many radii from the middle of the target is probably a mistake.
_STRAY_RADII = 2.0
_UNIT_NAMES = {"m": "metres", "cm": "centimetres", "mm": "millimetres", "in": "inches"}

_Piece = TypeVar("_Piece", Piece, MountedPiece)

_log = logging.getLogger(__name__)


def load_target(
    path: str | os.PathLike[str], units: str | None = None, scale: float | None = None, tolerance_m: float | None = None
) -> Target:
    """Read a mesh or a target file. The body frame stays the file's own.

    `units` ("m", "cm", "mm" or "in") or `scale` (metres per unit) override what any mesh, or the target file, states.
    `tolerance_m` overrides the target's own, and not those of its parts.
    """
    path = Path(path)
    override = _metres_per_unit(units, scale)
    table = read_target_table(path) if path.suffix.lower() == ".toml" else TargetTable(mesh=path.name or ".")
    if tolerance_m is not None:
        table = table.model_copy(update={"tolerance_m": _given_tolerance(tolerance_m)})
    assembly = _Assembly(path, override, f"--units {units}" if units else "--scale")
    pieces, mounted = assembly.build(table)
    ports = [each.fixture for each in mounted if isinstance(each.fixture, Port)]
    markers = tuple(each.fixture for each in mounted if isinstance(each.fixture, Marker))
    if override and not assembly.files:
        raise InputError(f"{path} names no mesh file for --units or --scale to apply to; its own lengths are metres")
    names = [port.name for port in ports]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"{path} has two ports named {repeated[0]!r}")
    symmetries = tuple(_symmetry(path, symmetry, ports) for symmetry in table.symmetry)
    mesh, hinges, tolerances = surface_of(path, pieces)
    _check_size(path, mesh, assembly.scales)
    _check_tolerances(mesh, _stated_tolerances(table, f"{path}: ", None if tolerance_m is None else "--tolerance"))
    _check_places(path, mesh, ports)
    target = Target(table.name or path.stem, mesh, tuple(ports), symmetries, hinges, tolerances, markers)
    check_marker_places(path, target)
    return target


def _given_tolerance(metres: float) -> float:
    try:
        return checked_tolerance(float(metres))
    except (TypeError, ValueError) as error:
        raise InputError(f"--tolerance: {error}") from error


def _stated_tolerances(part: PartTable, place: str, own_name: str | None = None) -> Iterator[tuple[str, float]]:
    """Each with its name in a message."""
    if part.tolerance_m is not None:
        yield own_name or f"{place}tolerance_m", part.tolerance_m
    for number, child in enumerate(part.part, 1):
        yield from _stated_tolerances(child, f"{place}part.{number}.")


def _check_tolerances(mesh: Mesh, stated: Iterable[tuple[str, float]]) -> None:
    most = MOST_TOLERANCE_RADII * mesh.radius
    for name, metres in stated:
        if metres > most:
            cure = (
                f"so for {metres:g} mm give {metres / 1000:g}" if metres / 1000 <= most else "whatever the mesh's unit"
            )
            raise InputError(
                f"{name} is {metres:g} m, and a target of radius {mesh.radius:.3g} m can have at most {most:.3g} m; "
                f"it is in metres, {cure}"
            )


def _check_size(path: Path, mesh: Mesh, scales: set[float]) -> None:
    size = float(np.ptp(mesh.bounds, axis=0).max())
    if _PLAUSIBLE_M[0] <= size <= _PLAUSIBLE_M[1]:
        return
    sizes = {unit: size / min(scales) * metres for unit, metres in METRES_PER_UNIT.items()} if len(scales) == 1 else {}
    cures = [
        f"if it is in {_UNIT_NAMES[unit]}, pass --units {unit} ({metres:.3g} m)"
        for unit, metres in sizes.items()
        if _PLAUSIBLE_M[0] <= metres <= _PLAUSIBLE_M[1]
    ]
    across = f"{size:,.0f}" if 100 <= size < 1e9 else f"{size:.3g}"
    message = f"{path} is {across} m across, which is implausible; " + ("; ".join(cures) or "check --units or --scale")
    if not _POSSIBLE_M[0] <= size <= _POSSIBLE_M[1]:
        raise InputError(message)
    _log.warning("%s", message)


def _check_places(path: Path, mesh: Mesh, ports: Sequence[Port]) -> None:
    if (distance := float(np.linalg.norm(mesh.centre))) > _STRAY_RADII * mesh.radius:
        _log.warning(
            "%s: the origin is %.3g m from the middle of the target, and poses give the position of that origin; to "
            "move it there, set position_m = [%.6g, %.6g, %.6g] in a target file",
            *(path, distance, *(0.0 - mesh.centre)),
        )
    for port in ports:
        if (distance := float(np.linalg.norm(port.position_m - mesh.centre))) > _STRAY_RADII * mesh.radius:
            _log.warning(
                "%s: the port %r is %.3g m from the middle of a target %.3g m across; its position_m is in metres",
                *(path, port.name, distance, 2 * mesh.radius),
            )


def _metres_per_unit(units: str | None, scale: float | None) -> float | None:
    if units is not None and scale is not None:
        raise InputError("give --units or --scale, not both")
    if units is not None and units not in METRES_PER_UNIT:
        raise InputError(f"unknown units {units!r}; use one of {', '.join(METRES_PER_UNIT)}, or --scale")
    if scale is not None and not 0 < scale < math.inf:
        raise InputError(f"--scale is the metres in one unit of the file, and must be above zero, not {scale:g}")
    return METRES_PER_UNIT[units] if units else scale


@dataclass(frozen=True, eq=False)
class _Mounted:
    """A port or a marker."""

    names: tuple[str, ...]
    """Those of the nested parts that carry it, by which a hinge can turn it."""
    fixture: Port | Marker


@dataclass
class _Assembly:
    path: Path
    override: float | None
    override_name: str
    joint_names: set[str] = field(default_factory=set)
    files: dict[Path, Cad] = field(default_factory=dict)
    scales: set[float] = field(default_factory=set)
    face_count: int = 0
    piece_count: int = 0

    def build(self, part: PartTable) -> tuple[list[MountedPiece], list[_Mounted]]:
        """A part with all that is nested in it, in its parent's frame."""
        if part.skip:
            return [], []
        pieces = self._file_pieces(part) if part.mesh else [MountedPiece((), _primitive(part))] if part.shape else []
        self.face_count += sum(len(piece.mesh.faces) for piece in pieces)
        self.piece_count += len(pieces)
        require_within_limits(self.path, self.face_count, self.piece_count)
        if part.albedo is not None:
            albedo = np.array(part.albedo)
            pieces = [replace(p, mesh=Mesh.untextured(p.mesh.vertices, p.mesh.faces, albedo)) for p in pieces]
        fixtures = [_Mounted((), table.as_port(table.name)) for table in part.port]
        fixtures += [_Mounted((), table.as_marker()) for table in part.marker]
        for child in part.part:
            child_pieces, child_fixtures = self.build(child)
            pieces += [replace(p, names=(child.name, *p.names)) if child.name else p for p in child_pieces]
            fixtures += [replace(f, names=(child.name, *f.names)) if child.name else f for f in child_fixtures]
        pieces = [replace(p, tolerance_m=part.tolerance_m) if p.tolerance_m is None else p for p in pieces]
        for hinge in part.hinge:
            pieces, fixtures = self._turned(part, hinge, pieces, fixtures)
        parent_from_part = _placement(part)
        return [p.moved(parent_from_part) for p in pieces], [_moved(f, parent_from_part) for f in fixtures]

    def _turned(
        self, part: PartTable, hinge: HingeTable, pieces: list[MountedPiece], fixtures: list[_Mounted]
    ) -> tuple[list[MountedPiece], list[_Mounted]]:
        named = self._matching(part, pieces, hinge.nodes) if hinge.nodes else set(pieces)
        carried = [f for f in fixtures if not hinge.nodes or _named(f.names, hinge.nodes)]
        carried = [f for f in carried if in_boxes(hinge, f.fixture.position_m[None])[0]]
        if carried and hinge.range_deg:
            first = carried[0].fixture
            kind, name = (
                ("port", repr(first.name)) if isinstance(first, Port) else ("marker", f"{first.family} {first.id}")
            )
            raise InputError(
                f"{self.path}: the {kind} {name} is on the free hinge {hinge.name!r}; a {kind} must be "
                "fixed to the bus, so take range_deg off the hinge, or give the hinge nodes or boxes_m that spare it"
            )
        fixtures = [_moved(f, hinge_pose(hinge)) if f in carried else f for f in fixtures]
        return turned(self.path, pieces, named, hinge), fixtures

    def _file_pieces(self, part: PartTable) -> list[MountedPiece]:
        file = self.path.parent / str(part.mesh)
        if not os.path.exists(file) and self.path.suffix.lower() == ".toml":
            file = self.path.parent / str(part.mesh).replace("\\", "/")
            if not os.path.exists(file):
                raise InputError(f"{self.path} names the mesh {file}, which does not exist")
        if file not in self.files:
            self.files[file] = read_cad(file)
        cad = self.files[file]
        choices = (self.override_name, self.override), (self.path.name, _metres_per_unit(part.units, part.scale))
        self.scales.add(scale := chosen_scale(file, cad, choices))
        # What the reader has left out already may still be named.
        patterns = [each for each in part.leave_out if not any(_named(gone.names, [each]) for gone in cad.omissions)]
        self._matching(part, cad.pieces, patterns)
        kept = [piece for piece in cad.pieces if not _named(piece.names, part.leave_out)]
        # A hinge of the target file's replaces any joint of the mesh's that turns the same nodes.
        replaced = {piece.joint for piece in kept for hinge in part.hinge if _named(piece.names, hinge.nodes)}
        kept = [replace(piece, joint=None) if piece.joint in replaced else piece for piece in kept]
        return mounted_pieces(self.path, kept, scale, self.joint_names)

    def _matching(self, part: PartTable, pieces: Sequence[_Piece], patterns: Sequence[str]) -> set[_Piece]:
        found: set[_Piece] = set()
        for pattern in patterns:
            matches = {piece for piece in pieces if _named(piece.names, [pattern])}
            if not matches:
                names = sorted({name for piece in pieces for name in piece.names})
                listed = ", ".join(map(repr, names[:60])) + (", ..." if len(names) > 60 else "")
                where = part.mesh or part.name or "the part"
                raise InputError(f"{self.path}: {where} has no node named {pattern!r}; its nodes: {listed or 'none'}")
            found |= matches
        return found


def _named(names: Sequence[str], patterns: Sequence[str]) -> bool:
    """A name with brackets in it still matches itself."""
    return any(name == pattern or fnmatch.fnmatchcase(name, pattern) for name in names for pattern in patterns)


def _primitive(part: PartTable) -> Mesh:
    if part.shape == "box":
        return primitives.box(part.size_m)
    if part.shape == "sphere":
        return primitives.sphere(part.radius_m, part.sides)
    if part.shape == "cone":
        mesh = primitives.cone(part.radius_m, part.length_m, part.top_radius_m, part.sides)
    else:
        mesh = primitives.cylinder(part.radius_m, part.length_m, part.inner_radius_m, part.sides)
    return replace(mesh, vertices=mesh.vertices @ turn_from_z(np.array(part.axis)).T)


def _placement(part: PartTable) -> Pose:
    if part.quaternion_wxyz is not None:
        return Pose.from_quaternion_wxyz(part.quaternion_wxyz, part.position_m)
    rotation = Rotation.from_euler("xyz", part.rotation_deg or (0, 0, 0), degrees=True).as_matrix()
    return Pose(rotation, np.array(part.position_m))


def _moved(mounted: _Mounted, pose: Pose) -> _Mounted:
    was, turn = mounted.fixture, pose.rotation
    moved = replace(was, position_m=pose.apply(was.position_m), axis=turn @ was.axis, up=turn @ was.up)
    return replace(mounted, fixture=moved)


def _symmetry(path: Path, table: SymmetryTable, ports: Sequence[Port]) -> Symmetry:
    if table.axis is not None:
        return Symmetry(np.array(table.axis), np.array(table.point_m or (0.0, 0.0, 0.0)), table.order)
    for port in ports:
        if port.name == table.port:
            return Symmetry(port.axis, port.position_m, table.order)
    known = ", ".join(port.name for port in ports) or "none"
    raise InputError(f"{path}: a symmetry names the port {table.port!r}, but the ports are: {known}")
