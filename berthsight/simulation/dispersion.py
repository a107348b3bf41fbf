"""One run's truth, drawn about the scenario's. The service is told none of it."""

import math
from dataclasses import replace

import numpy as np

from berthsight.geometry.mesh import Mesh
from berthsight.geometry.nearest_faces import face_distances
from berthsight.geometry.pose import Pose
from berthsight.geometry.rotations import exp_rotation, turn_from_z
from berthsight.numerics.arrays import Array
from berthsight.sensors.sensor import OWN_CAMERA_NAME
from berthsight.simulation.instruments import Instrument
from berthsight.simulation.mission import Mission
from berthsight.simulation.scenario import DispersionTable
from berthsight.training.distractors import as_built

# No draw is further out than this many deviations, so that a length or a moment stays above zero.
_MOST_DEVIATIONS = 3.0


def dispersed(mission: Mission, seed: int, run: int) -> Mission:
    """Its `drawn` says what came up. Each kind has its own stream, so adding one leaves the others as they were."""
    table, drawn = mission.scenario.dispersion, dict[str, float]()
    spin, inertia, sun, rig, mesh = np.random.default_rng([seed, run, 1]).spawn(5)
    scenario, target = mission.scenario, mission.scenario.target
    if table.inertia_share:
        moments = _moments(np.array(target.moments), table.inertia_share, inertia)
        drawn["inertia_error_share"] = float(np.abs(moments / target.moments - 1).max())
        scenario = scenario.model_copy(update={"target": target.model_copy(update={"moments": moments.tolist()})})
    if table.sun_deg is not None:
        cosine, bearing = sun.uniform(math.cos(math.radians(table.sun_deg)), 1), sun.uniform(0, math.tau)
        aside = math.sqrt(1 - cosine**2) * np.array([math.cos(bearing), math.sin(bearing)])
        direction = turn_from_z(np.array(scenario.orbit.sun)) @ (*aside, cosine)
        orbit = scenario.orbit.model_copy(update={"sun": direction.tolist()})
        scenario = scenario.model_copy(update={"orbit": orbit})
    instruments = tuple(_as_mounted(each, table, rig, drawn) for each in mission.instruments)
    added_spin = math.radians(table.spin_deg_s) * _normal(spin, 3)
    mission = replace(mission, scenario=scenario, instruments=instruments, added_spin_rad_s=added_spin, drawn=drawn)
    return _as_built(mission, mesh, drawn) if table.mesh else mission


def _normal(rng: np.random.Generator, count: int) -> Array:
    return rng.normal(size=count).clip(-_MOST_DEVIATIONS, _MOST_DEVIATIONS)


def _moments(stated: Array, share: float, rng: np.random.Generator) -> Array:
    """No rigid body has one moment above the other two together, so such a one is cut down."""
    moments = stated * (1 + share * _normal(rng, 3))
    return np.minimum(moments, moments.sum() - moments)


def _as_mounted(
    each: Instrument, table: DispersionTable, rng: np.random.Generator, drawn: dict[str, float]
) -> Instrument:
    turn, shift = math.radians(table.mounting_deg) * _normal(rng, 3), table.mounting_m * _normal(rng, 3)
    focal, (x, y) = table.focal_share * float(_normal(rng, 1)[0]), (table.principal_point_px * _normal(rng, 2)).tolist()
    sizes = {"mounting_error_deg": math.degrees(math.hypot(*turn)), "mounting_error_m": math.hypot(*shift)}
    if lens := each.camera:
        sizes |= {"focal_error_share": focal, "principal_point_error_px": math.hypot(x, y)}
        lens = replace(lens, fx=lens.fx * (1 + focal), fy=lens.fy * (1 + focal), cx=lens.cx + x, cy=lens.cy + y)
    prefix = "" if each.name == OWN_CAMERA_NAME else f"{each.name}."
    drawn |= {prefix + name: size for name, size in sizes.items() if size}
    return replace(each, chaser_from_sensor=each.chaser_from_sensor @ Pose(exp_rotation(turn), shift), camera=lens)


def _as_built(mission: Mission, rng: np.random.Generator, drawn: dict[str, float]) -> Mission:
    """The port and the markers go with the faces that they are nearest to."""
    craft, port = mission.craft, mission.body_from_port
    assert craft.tolerances_m is not None
    built = as_built(craft.mesh, craft.tolerances_m, rng)
    markers = []
    for marker in craft.markers:
        middle, *corners = (_shift(craft.mesh, built, point) for point in (marker.position_m, *marker.corners_m))
        proud_m = max(0.0, *((corner - middle) @ marker.axis for corner in corners))
        markers.append(replace(marker, position_m=marker.position_m + middle + proud_m * marker.axis))
    shift = _shift(craft.mesh, built, port.translation)
    drawn["port_error_m"] = math.hypot(*shift)
    drawn["mesh_error_m"] = float(np.sqrt(np.mean((built.vertices - craft.mesh.vertices) ** 2)))
    craft = replace(craft, mesh=built, markers=tuple(markers))
    return replace(mission, craft=craft, body_from_port=Pose(port.rotation, port.translation + shift))


def _shift(mesh: Mesh, built: Mesh, point_m: Array) -> Array:
    """Of the nearest face, where the point is over it."""
    corners = mesh.faces[face_distances(mesh, point_m).argmin()]
    first, *others = mesh.vertices[corners]
    shares = np.linalg.lstsq((others - first).T, point_m - first)[0]
    weights = np.maximum([1 - shares.sum(), *shares], 0)
    return weights @ (built.vertices[corners] - mesh.vertices[corners]) / weights.sum()
