"""What each frame of a rendered set shows: stills, a tumble or an approach."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from scipy.integrate import solve_ivp

from berthsight.errors import InputError
from berthsight.geometry.camera import Camera
from berthsight.geometry.hinges import Hinge, Linkage
from berthsight.geometry.mesh import Mesh
from berthsight.geometry.pose import Pose
from berthsight.geometry.rotations import exp_rotation, matrix_from_quaternion, turn_from_z
from berthsight.models.target import Port
from berthsight.numerics.arrays import Array
from berthsight.rendering.hinge_motion import HingeMotion, HingeSetting
from berthsight.rendering.multisample import inverse_depths
from berthsight.rendering.sun import fill_share
from berthsight.rendering.synthetic_camera import Earth, Fault, Light, Scene, Sensor

# The sun's least and greatest angle from the line of sight in degrees, and the fill light.
_LIGHTS = {"lit": (0.0, 25.0, 0.05), "shadow": (35.0, 100.0, 0.005)}
# The target's bounding sphere spans these shares of the camera's narrower field, unless a range is given.
_SPANS = (0.85, 0.45)
# An approach ends this far from the port, or this many radii if that is less.
_LAST_GAP_M, _LAST_GAP_RADII = 0.9, 0.3
# It starts this far off the port's axis, and closes on it.
_FIRST_OFFSET_RAD = math.radians(15)
_GROUND_SPEED_M_S = 7200.0
# A tumbling target drifts between two places in the frame, and back, in this time.
_DRIFT_PERIOD_S = 120.0
# A tumbling body's moments of inertia stay within this ratio, as a real one's do.
_LEAST_MOMENT = 0.2


@dataclass(frozen=True)
class SetPlan:
    """All that decides a set's content but the target and the camera."""

    kind: Literal["stills", "tumble", "approach"] = "stills"
    count: int = 50
    seed: int = 0
    light: Literal["lit", "shadow"] = "lit"
    sun: tuple[float, ...] | None = None
    """Towards the sun in the camera frame, in place of a random direction."""
    earth: bool = False
    sensor: Sensor = field(default_factory=lambda: Sensor(exposure=None))
    faults: tuple[Fault, ...] = ()
    fault_share: float = 0.1
    range_m: tuple[float, ...] | None = None
    """Nearest and furthest: to the target's middle, or in an approach to its port."""
    fps: float = 5.0
    spin_rad_s: float = math.radians(6)
    hinge_deg: HingeSetting = None
    """Random angles are drawn afresh for each still."""
    hinge_rate_deg_s: HingeSetting = None


@dataclass(frozen=True, eq=False)
class Shot:
    index: int
    camera_from_body: Pose
    scene: Scene
    time_s: float | None = None
    angular_velocity_body_rad_s: Array | None = None
    """Relative to the camera."""


def shots(
    mesh: Mesh, camera: Camera, plan: SetPlan, port: Port | None = None, hinges: tuple[Hinge, ...] = ()
) -> Iterator[Shot]:
    """The same plan gives the same shots, and a longer set of stills begins with a shorter one."""
    found: Iterator[Shot]
    linkage = Linkage(mesh, hinges)
    mesh = linkage.mesh_at(linkage.stored_angles)
    if plan.kind == "stills":
        found = (_still(mesh, camera, plan, index) for index in range(plan.count))
    elif plan.kind == "tumble":
        found = _tumble(mesh, camera, plan)
    else:
        found = _approach(mesh, camera, plan, port or outermost_port(mesh))
    for shot in found:
        rng, scene = np.random.default_rng([plan.seed, shot.index, 1]), shot.scene
        if plan.faults and rng.random() < plan.fault_share:
            scene = replace(scene, sensor=replace(scene.sensor, fault=plan.faults[rng.integers(len(plan.faults))]))
        if isinstance(scene.background, Earth) and shot.time_s:
            scene = replace(scene, background=replace(scene.background, travelled_m=_GROUND_SPEED_M_S * shot.time_s))
        rng = np.random.default_rng([plan.seed, shot.index * (plan.kind == "stills"), 3])
        motion = HingeMotion.drawn(linkage, plan.hinge_deg, plan.hinge_rate_deg_s, rng)
        yield replace(shot, camera_from_body=motion.posed(shot.camera_from_body, shot.time_s or 0.0), scene=scene)


def half_field_rad(camera: Camera) -> float:
    """The angle from the ray through the middle of the image to its nearest side."""
    x, y = (camera.width - 1) / 2, (camera.height - 1) / 2
    rays = camera.unproject(np.array([(x, y), (-0.5, y), (2 * x + 0.5, y), (x, -0.5), (x, 2 * y + 0.5)]))
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    # A fisheye's sides can lie beyond the widest ray that is used.
    return float(np.nan_to_num(np.arccos((rays[1:] @ rays[0]).clip(-1, 1)), nan=math.radians(75)).min())


def outermost_port(mesh: Mesh) -> Port:
    """A default port: where the hull round a body axis is furthest out, so that nothing lies in front of it."""
    inside = (mesh.bounds[0] <= 0).all() and (mesh.bounds[1] >= 0).all()
    start, probe, best = np.zeros(3) if inside else mesh.centre, Camera.centred(15, 15, 300), None
    for axis in np.vstack((np.eye(3), -np.eye(3))):
        body_from_probe = Pose(turn_from_z(-axis), start + 3 * mesh.radius * axis)
        if inverse_depth := float(inverse_depths(mesh, probe, body_from_probe.inverse()).max()):
            reach = 3 * mesh.radius - 1 / inverse_depth
            best = (reach, axis) if reach > (best[0] if best else 0) else best
    if best is None:
        offset = mesh.vertices[np.linalg.norm(mesh.vertices - start, axis=1).argmax()] - start
        best = math.hypot(*offset), offset / math.hypot(*offset)
    return Port("hull", start + best[0] * best[1], best[1], turn_from_z(best[1])[:, 1])


def _ranges(mesh: Mesh, camera: Camera, plan: SetPlan) -> tuple[float, ...]:
    if plan.range_m and plan.range_m[0] <= mesh.radius:
        raise InputError(
            f"--range starts at {plan.range_m[0]:g} m from the target's middle, and the target reaches "
            f"{mesh.radius:.3g} m from it; start further out, or use --kind approach"
        )
    return plan.range_m or tuple(mesh.radius / math.sin(span * half_field_rad(camera)) for span in _SPANS)


def _tilted(direction: Array, angle_rad: float, rng: np.random.Generator) -> Array:
    """The unit vector at an angle from `direction`, on a random side."""
    side, sine = rng.uniform(0, 2 * np.pi), math.sin(angle_rad)
    return turn_from_z(direction) @ (sine * math.cos(side), sine * math.sin(side), math.cos(angle_rad))


def _middle_ray(camera: Camera) -> Array:
    return camera.unproject(np.array([(camera.width - 1) / 2, (camera.height - 1) / 2]))[0]


def _place(mesh: Mesh, camera: Camera, range_m: float, rng: np.random.Generator) -> Array:
    """A random place for the target's middle that keeps it in the frame."""
    room = max(0.0, 0.95 * half_field_rad(camera) - math.asin(mesh.radius / range_m))
    return range_m * _tilted(_middle_ray(camera), room * math.sqrt(rng.random()), rng)


def _scene(plan: SetPlan, towards_target: Array, rng: np.random.Generator) -> Scene:
    least, most, fill = _LIGHTS[plan.light]
    sun = _tilted(-towards_target, math.radians(rng.uniform(least, most)), rng)
    sun = sun if plan.sun is None else np.array(plan.sun)
    light = Light(sun, fill=fill * fill_share(sun, towards_target), glint=rng.uniform(0, 0.6))
    nadir = _tilted(towards_target, math.radians(rng.uniform(0, 75)), rng)
    earth = Earth(int(rng.integers(2**31)), nadir, daylight=rng.uniform(0.3, 0.8))
    return Scene(light, earth if plan.earth else None, plan.sensor, shows_sun=True)


def _still(mesh: Mesh, camera: Camera, plan: SetPlan, index: int) -> Shot:
    rng = np.random.default_rng([plan.seed, index])
    rotation = matrix_from_quaternion(rng.standard_normal(4))
    near, far = _ranges(mesh, camera, plan)
    middle = _place(mesh, camera, rng.uniform(near, far), rng)
    return Shot(index, Pose(rotation, middle - rotation @ mesh.centre), _scene(plan, middle, rng))


def _tumble(mesh: Mesh, camera: Camera, plan: SetPlan) -> Iterator[Shot]:
    """Free of torque, with the inertia of a uniform shell, drifting slowly before a camera that does not turn."""
    rng, (near, far) = np.random.default_rng(plan.seed), _ranges(mesh, camera, plan)
    first, last = (_place(mesh, camera, near + share * (far - near), rng) for share in (0.7, 0.3))
    scene, spin = _scene(plan, first, rng), rng.standard_normal(3)
    inertia = _shell_inertia(mesh)
    inverse = np.linalg.inv(inertia)

    def rates(_: float, state: Array) -> Array:
        w, vector, omega = state[0], state[1:4], state[4:]
        turning = 0.5 * np.array([-vector @ omega, *(w * omega + np.cross(vector, omega))])
        return np.concatenate((turning, inverse @ np.cross(inertia @ omega, omega)))

    state = np.concatenate((rng.standard_normal(4), plan.spin_rad_s * spin / np.linalg.norm(spin)))
    for index in range(plan.count):
        rotation = matrix_from_quaternion(state[:4].copy())
        middle = first + (last - first) * math.sin(math.pi * index / plan.fps / _DRIFT_PERIOD_S) ** 2
        yield Shot(index, Pose(rotation, middle - rotation @ mesh.centre), scene, index / plan.fps, state[4:])
        state = solve_ivp(rates, (0, 1 / plan.fps), state, rtol=1e-9, atol=1e-11).y[:, -1]


def _shell_inertia(mesh: Mesh) -> Array:
    corners = mesh.vertices[mesh.faces] - mesh.centre
    areas = np.linalg.norm(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]), axis=1)
    spread = np.einsum("f,fca,fcb->ab", areas, corners, corners)
    moments, axes = np.linalg.eigh(np.trace(spread) * np.eye(3) - spread)
    return axes * np.maximum(moments / moments.max(), _LEAST_MOMENT) @ axes.T


def _approach(mesh: Mesh, camera: Camera, plan: SetPlan, port: Port) -> Iterator[Shot]:
    """The camera looks at the port, and the gap shrinks by the same share each frame."""
    rng = np.random.default_rng(plan.seed)
    reach = float(np.linalg.norm(mesh.vertices - port.position_m, axis=1).max())
    whole_in_view = max(mesh.radius / math.tan(_SPANS[0] * half_field_rad(camera)), 1.2 * reach)
    near, far = plan.range_m or (min(_LAST_GAP_M, _LAST_GAP_RADII * mesh.radius), whole_in_view)
    aligned = np.array([np.cross(port.up, port.axis), -port.up, -port.axis])
    offset = _FIRST_OFFSET_RAD * _tilted(port.axis, math.radians(70), rng)
    scene, steps = _scene(plan, _middle_ray(camera), rng), max(1, plan.count - 1)
    for index in range(plan.count):
        left = 1 - index / steps
        rotation = aligned @ exp_rotation(offset * left**2)
        translation = np.array([0, 0, near * (far / near) ** left]) - rotation @ port.position_m
        spin = offset * -2 * left * plan.fps / steps
        yield Shot(index, Pose(rotation, translation), scene, index / plan.fps, spin)
