"""What a model holds, in words and as plain data."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np

from berthsight.datasets.text import printable
from berthsight.geometry.camera import Camera
from berthsight.geometry.hinges import Hinge
from berthsight.geometry.mesh import Mesh
from berthsight.models.model import TargetModel
from berthsight.models.model_file import format_version
from berthsight.models.target import Marker, Symmetry, Target
from berthsight.numerics.arrays import Array
from berthsight.rendering.render_shots import half_field_rad
from berthsight.vision.measurement import SMALLEST_TARGET_PX

# A view counts as ambiguous from this score on, at which a turned twin matches 95% of the shape seen.
AMBIGUOUS = 0.8


def useful_range_m(mesh: Mesh, camera: Camera) -> tuple[float, float]:
    """From where the whole target first fits the frame in any attitude, to where it is too small for a valid pose."""
    furthest = float(np.ptp(mesh.bounds, axis=0).max()) * min(camera.fx, camera.fy) / SMALLEST_TARGET_PX
    return mesh.radius / math.sin(max(half_field_rad(camera), 1e-9)), furthest


def summary(model: TargetModel, camera: Camera, node: int | None = None) -> dict[str, Any]:
    """The line of `inspect --json`."""
    facts = {
        "name": model.name,
        "format_version": format_version(model),
        "checksum": model.checksum,
        "seed": model.seed,
        "size_m": np.ptp(model.mesh.bounds, axis=0),
        "centre_m": model.mesh.centre,
        "faces": len(model.mesh.faces),
        "ports": [asdict(port) for port in model.ports],
        "symmetries": [asdict(symmetry) for symmetry in model.symmetries],
        "ignored_symmetries": [
            {"axis": s.axis, "point_m": s.point_m, "order": s.order} for s in model.ignored_symmetries
        ],
        "hinges": [
            {
                "name": hinge.name,
                "range_rad": [hinge.low_rad, hinge.high_rad],
                "angle_rad": hinge.angle_rad,
                "lines": [{"axis": x.axis, "point_m": x.point_m, "faces": len(x.faces)} for x in hinge.leaves],
            }
            for hinge in model.hinges
        ],
        "nodes": len(model.sphere.nodes),
        "tree_accuracy": model.trees.accuracy.mean(),
        "deepest_path": model.trees.deepest_path,
        "ambiguous_share": (model.ambiguity >= AMBIGUOUS).mean(),
        "useful_range_m": useful_range_m(model.mesh, camera),
        "network": model.network and {"crops": model.network.crops, "accuracy": model.network.accuracy},
        "tolerances": [{"tolerance_m": metres, "faces": faces} for metres, faces in _tolerances(model)],
        "markers": [asdict(marker) for marker in model.markers],
    }
    if node is not None:
        facts["node"] = {
            "index": node,
            "direction": model.sphere.nodes[node],
            "accuracy": model.trees.accuracy[node],
            "rules": model.trees.rules(node),
        }
    return facts


def description(model: TargetModel, camera: Camera) -> list[str]:
    mesh = model.mesh
    ports = [
        f"Port {port.name}: at {vector_text(port.position_m)} m, "
        f"axis {vector_text(port.axis)}, up {vector_text(port.up)}"
        for port in model.ports
    ]
    lines = [
        f"{model.name}: {size_text(mesh)}, middle at {vector_text(mesh.centre)} m",
        f"Format {format_version(model)}, seed {model.seed}, checksum {model.checksum}",
        tolerance_text(model),
        *(ports or ["Ports: none; a target file declares them"]),
        *map(hinge_text, model.hinges),
        *map(_marker_text, model.markers),
        f"Sphere: {len(model.sphere.nodes)} nodes, each with a {model.signatures.radii_m.shape[1]}-bin signature and a "
        "tree, which --node N prints",
        range_text(mesh, camera),
    ]
    return [*map(printable, lines), *findings(model)]


def findings(model: TargetModel) -> list[str]:
    """What training learned, with its accuracy last."""
    lines = [f"Symmetry, {strength_text(found)}: {symmetry_text(found)}" for found in model.symmetries]
    lines += [f"Symmetry declared not to matter: {symmetry_text(ignored)}" for ignored in model.ignored_symmetries]
    if not model.symmetries:
        lines.insert(0, "Symmetries found: none")
    elif not model.ignored_symmetries:
        lines.append("  Where a frame cannot tell such poses apart, the answer is 'ambiguous' and lists them.")
        lines.append("  If the difference does not matter, declare a [[symmetry]] in a target file.")
    accuracy = model.trees.accuracy
    return [
        *lines,
        f"Views that look much like another attitude: {(model.ambiguity >= AMBIGUOUS).mean():.0%}",
        f"Tree accuracy on unseen directions: {accuracy.mean():.1%} (worst node {accuracy.min():.1%}), "
        f"with at most {model.trees.deepest_path} bins on a path",
        *_network_text(model),
    ]


def _network_text(model: TargetModel) -> list[str]:
    if model.network is None:
        return []
    return [
        f"Network accuracy on unseen crops, hard ones among them: {model.network.accuracy:.1%} within 20 degrees by "
        f"itself, after learning from {model.network.crops:,}"
    ]


def node_rules(model: TargetModel, node: int) -> list[str]:
    return [
        f"Node {node}, seen from {vector_text(model.sphere.nodes[node])}: area {model.signatures.areas_m2[node]:.4g} "
        f"m2, accuracy {model.trees.accuracy[node]:.1%}",
        *model.trees.rules(node),
    ]


def size_text(mesh: Mesh) -> str:
    sides = " x ".join(f"{side:.4g}" for side in np.ptp(mesh.bounds, axis=0))
    return f"{sides} m, {len(mesh.faces):,} faces" + (f", {len(mesh.textures)} textures" if mesh.textures else "")


def tolerance_text(target: Target | TargetModel) -> str:
    match _tolerances(target):
        case []:
            return "Tolerance: not stated; if the craft may differ from the mesh, train with --tolerance METRES"
        case [(metres, _)]:
            return f"Tolerance: {metres:g} m" + ("" if metres else ", so the mesh is exact")
        case several:
            return "Tolerance: " + ", ".join(f"{metres:g} m on {faces:,} faces" for metres, faces in several)


def _tolerances(target: Target | TargetModel) -> list[tuple[float, int]]:
    """Each value as it was written, least first, with its count of faces."""
    if target.tolerances_m is None:
        return []
    values, counts = np.unique(target.tolerances_m, return_counts=True)
    return [(float(f"{value:.6g}"), int(count)) for value, count in zip(values, counts, strict=True)]


def hinge_text(hinge: Hinge) -> str:
    low, high, stored = np.degrees([hinge.low_rad, hinge.high_rad, hinge.angle_rad])
    leaves = (
        f"{len(x.faces):,} faces about {vector_text(x.axis)} through {vector_text(x.point_m)} m" for x in hinge.leaves
    )
    return f"Hinge {hinge.name}: free from {low:g} to {high:g} degrees, stored at {stored:g}; {' and '.join(leaves)}"


def _marker_text(marker: Marker) -> str:
    return (
        f"Marker {marker.family} {marker.id}: {marker.side_m:g} m square at {vector_text(marker.position_m)} m, "
        f"axis {vector_text(marker.axis)}, up {vector_text(marker.up)}"
    )


def range_text(mesh: Mesh, camera: Camera) -> str:
    near, far = useful_range_m(mesh, camera)
    return (
        f"Useful range at {camera.width}x{camera.height} and {camera.fx:.0f} px focal length: wholly in view from "
        f"{near:,.1f} m, too small beyond {far:,.1f} m"
    )


def symmetry_text(symmetry: Symmetry) -> str:
    turn = f"every {360 / symmetry.order:.4g} degrees" if symmetry.order else "any turn"
    return f"{turn} about {vector_text(symmetry.axis)} through {vector_text(symmetry.point_m)} m"


def strength_text(symmetry: Symmetry) -> str:
    return "exact" if symmetry.exact else f"near ({symmetry.overlap:.0%} of the surface)"


def vector_text(vector: Array) -> str:
    return f"[{', '.join(f'{round(float(value), 3) + 0.0:g}' for value in vector)}]"
