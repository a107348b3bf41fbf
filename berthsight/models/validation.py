"""The shapes and index ranges that compiled kernels rely on, checked once when a model is loaded."""

import math

import numpy as np

from berthsight.geometry.hinges import MOST_HINGES, Linkage
from berthsight.geometry.mesh import Mesh
from berthsight.models.confidence import CUES, PAIRWISE_CUES, SIGNS, Calibration
from berthsight.models.markers import check_markers
from berthsight.models.model import TargetModel, cue_names
from berthsight.models.network import CONVOLUTIONS, INPUT, LAYERS, REGIONS, Network, Operation
from berthsight.models.target import MOST_TOLERANCE_RADII
from berthsight.models.trees import LEAF, Trees
from berthsight.models.views import SIGNATURE_BINS, PartViews, Views
from berthsight.numerics.arrays import Array

_ANY = -1
# A view has at least the points of one template.
_LEAST_EDGE_POINTS = 48


def validate(model: TargetModel) -> None:
    """Raise ValueError, naming the part, unless every array is as the trainer writes it."""
    nodes, views, signatures = len(model.sphere.nodes), model.views, model.signatures
    _check_mesh(model.mesh)
    if model.tolerances_m is not None:
        most = float(np.float32(MOST_TOLERANCE_RADII * model.mesh.radius))
        _check("tolerances", model.tolerances_m, "f4", (len(model.mesh.faces),), 0, most)
    _check_hinges(model.linkage)
    check_markers(model.markers)
    if bool(model.hinges) != bool(model.part_views):
        raise ValueError("it has hinges but no views of their parts, or such views but no hinge")
    if model.part_views:
        _check_part_views(model.part_views, model.linkage, views)
    _check_trees(model.trees, nodes)
    vertices = len(model.mesh.vertices)
    _check("edges", model.edges.ends, "i4", (_ANY, 2), 0, vertices - 1)
    _check("edges", model.edges.wings, "i4", model.edges.ends.shape, -1, vertices - 1)
    _check("twins", model.twins, "f8", (_ANY, 3, 4))
    _check("twins", model.lookalikes, "f8", (_ANY, 3, 4))
    _check("ambiguity", model.ambiguity, "f8", (nodes,), 0, 1)
    _check("edge points", views.edge_points, "f4", (nodes, _ANY, 8))
    _check("edge points", views.coarse_points, "f4", (nodes, _ANY, 8))
    _check("discriminative points", model.telltales, "i2", (nodes, _ANY), 0, views.edge_points.shape[1] - 1)
    _check("surface points", views.surface_points, "f4", (nodes, _ANY, 7))
    _check("view middles", views.middles, "f8", (nodes, 3))
    for radii in (views.core_radii_m, views.radii_m):
        _check("view radii", radii, "f8", (nodes,), 1e-12)
    _check("shadow maps", views.shadow_maps, "u1", (nodes, _ANY, views.shadow_maps.shape[-1]))
    _check("signatures", signatures.radii_m, "f4", (nodes, SIGNATURE_BINS), 0)
    _check("areas", signatures.areas_m2, "f8", (nodes,), 1e-24)
    _check("centroids", signatures.centroids_m, "f8", (nodes, 2))
    _check("outlines", signatures.outline_points, "f4", (nodes, _ANY, 3))
    _check("distance field", model.distance_field.origin_m, "f8", (3,))
    _check("distance field", model.distance_field.distances_m, "f4", (_ANY, _ANY, _ANY), 0)
    _check_calibration(model.calibration, len(cue_names(model)))
    _check("monitor", model.monitor.frame_weights, "f8", (2, len(SIGNS) + 1), -100, 100)
    _check("monitor", model.monitor.verified_weights, "f8", (2, 3), -20, 20)
    if model.network:
        _check_network(model.network)
    _check("distances", np.array([signatures.distance_m, model.distance_field.spacing_m]), "f8", (2,), 1e-12)
    for port in model.ports:
        for vector in (port.position_m, port.axis, port.up):
            _check("ports", vector, "f8", (3,))
    for symmetry in (*model.symmetries, *model.ignored_symmetries):
        _check("symmetries", np.array([symmetry.order], dtype=np.float64), "f8", (1,), 0, 3600)
        for vector in (symmetry.axis, symmetry.point_m):
            _check("symmetries", vector, "f8", (3,))
    if (
        min(views.edge_points.shape[1], views.coarse_points.shape[1]) < _LEAST_EDGE_POINTS
        or views.shadow_maps.shape[1] != views.shadow_maps.shape[2]
    ):
        raise ValueError("its views have the wrong size")
    if 0 in (*views.surface_points.shape, *views.shadow_maps.shape, *signatures.outline_points.shape):
        raise ValueError("its views are empty")


def _check_calibration(calibration: Calibration, cues: int) -> None:
    _check("calibration", calibration.rank_weights, "f8", (2, cues))
    _check("calibration", calibration.fit_weights, "f8", (2, cues + 2))
    _check("calibration", calibration.pairwise_weights, "f8", (len(PAIRWISE_CUES),), 0)
    _check("calibration", np.array([calibration.signature_probability]), "f8", (1,), 0, 1)
    _check("calibration", np.array([calibration.coverage_weight]), "f8", (1,), 0)
    _check("covariance scales", np.array([calibration.belief_scale]), "f8", (1,), 1e-12)
    _check("covariance scales", calibration.covariance_scale, "f8", (2,), 1e-12)
    _check("covariance scales", calibration.true_mesh_support, "f8", (2,), 0, 1)
    _check("covariance scales", calibration.signature_deviations, "f8", (4,), 1e-12)


def _check_network(network: Network) -> None:
    _check_calibration(network.unaided, len(CUES))
    _check("network's regions", network.region_centres_m, "f8", (REGIONS, 3))
    _check("network's accuracy", np.array([network.accuracy]), "f8", (1,), 0, 1)
    if not len(network.kernels) == len(network.biases) == len(CONVOLUTIONS):
        raise ValueError(f"its network does not have {len(CONVOLUTIONS)} layers")
    channels, weights = {INPUT: 1}, zip(network.kernels, network.biases, strict=True)
    for layer in LAYERS:
        channels[layer.name] = channels[layer.source]
        if layer.operation is Operation.CONVOLVE:
            (kernel, bias), name = next(weights), f"network's layer {layer.name}"
            out = 1 + REGIONS if layer is LAYERS[-1] else channels[layer.skip] if layer.skip else _ANY
            _check(name, kernel, "f2", (out, channels[layer.source], layer.size, layer.size))
            _check(name, bias, "f4", (len(kernel),))
            if not 0 < len(kernel) <= layer.channels:
                raise ValueError(f"its {name} has {len(kernel)} channels")
            channels[layer.name] = len(kernel)


def _check_mesh(mesh: Mesh) -> None:
    _check("vertices", mesh.vertices, "f8", (_ANY, 3))
    _check("faces", mesh.faces, "i4", (_ANY, 3), 0, len(mesh.vertices) - 1)
    _check("colours", mesh.colours, "f4", (len(mesh.faces), 3), 0)
    _check("textures", mesh.face_texture, "i4", (len(mesh.faces),), -1, len(mesh.textures) - 1)
    _check("texture coordinates", mesh.corner_uv, "f4", (len(mesh.faces), 3, 2))
    for texture in mesh.textures:
        _check("textures", texture, "u1", (_ANY, _ANY, 3))
    if len(mesh.faces) == 0 or not mesh.radius > 0 or not all(texture.size for texture in mesh.textures):
        raise ValueError("its mesh is empty")


def _check_hinges(linkage: Linkage) -> None:
    mesh, hinges = linkage.mesh, linkage.hinges
    if len({hinge.name for hinge in hinges[:MOST_HINGES]}) < len(hinges):
        raise ValueError("it has too many hinges, or two of one name")
    for hinge in hinges:
        low, high = hinge.low_rad, hinge.high_rad
        if not (hinge.leaves and -1e9 < low <= hinge.angle_rad <= high and 0 < high - low < math.tau + 1e-6):
            raise ValueError(f"its hinge {hinge.name!r} has no leaf, or no range round its angle")
        for leaf in hinge.leaves:
            _check("hinges", leaf.axis, "f8", (3,), -1, 1)
            _check("hinges", leaf.point_m, "f8", (3,))
            _check("hinges", leaf.faces, "i4", (_ANY,), 0, len(mesh.faces) - 1)
    if hinges and len(np.unique(linkage.face_parts)) <= len(linkage.leaves):
        raise ValueError("its bus or one of its hinges has no face")
    if hinges and (linkage.vertex_parts[mesh.faces] != linkage.face_parts[:, None]).any():
        raise ValueError("one of its hinges shares a vertex with another part")


def _check_part_views(parts: PartViews, linkage: Linkage, views: Views) -> None:
    name, nodes = "parts' views", len(views.middles)
    for table, whole in ((parts.edge_points, views.edge_points), (parts.surface_points, views.surface_points)):
        _check(name, table, "f4", (nodes, whole.shape[1], whole.shape[2] + 1))
        if (table[..., -1] != table[:1, :, -1]).any() or set(table[0, :, -1]) != set(range(len(linkage.leaves) + 1)):
            raise ValueError(f"its {name} are not of its parts")
    for stance in (parts.bus, *parts.stances):
        _check(name, stance.angles_rad, "f8", (len(linkage.hinges),))
        _check(name, stance.coarse_points, "f4", views.coarse_points.shape)
        _check(name, stance.middles, "f8", (nodes, 3))
        _check(name, stance.core_radii_m, "f8", (nodes,), 1e-12)
    _check(name, parts.bus_twins, "f8", (_ANY, 3, 4))
    _check(name, parts.bus_telltales, "f4", (nodes, _ANY, 8))
    _check(name, parts.bus_shadow_maps, "u1", views.shadow_maps.shape)


def _check_trees(trees: Trees, nodes: int) -> None:
    _check("trees", trees.bins, "i2", (_ANY,), LEAF, SIGNATURE_BINS - 1)
    rows = len(trees.bins)
    _check("trees", trees.roots, "i4", (nodes,), 0, rows - 1)
    _check("trees", trees.thresholds_m, "f4", (rows,))
    _check("trees", trees.children, "i4", (rows, 2), -1, rows - 1)
    _check("trees", trees.accuracy, "f8", (nodes,), 0, 1)
    if ((trees.children <= np.arange(rows)[:, None]) & (trees.bins != LEAF)[:, None]).any():
        raise ValueError("one of its trees has a loop")


def _check(
    name: str, array: Array, dtype: str, shape: tuple[int, ...], least: float = -1e12, most: float = 1e12
) -> None:
    fits = array.ndim == len(shape) and all(want in (_ANY, got) for want, got in zip(shape, array.shape, strict=True))
    if array.dtype != np.dtype(dtype) or not fits:
        raise ValueError(f"an array of its {name} is {array.dtype} of shape {array.shape}")
    if array.size and not (math.isfinite(low := float(array.min())) and least <= low and float(array.max()) <= most):
        raise ValueError(f"a value of its {name} is out of range")
