"""Dock a Basilisk spacecraft on nothing but its camera's frames, through the service and the follower.

    pip install 'berthsight[basilisk]'
    python examples/basilisk_docking.py [MODEL] [--seeds 10]

With no model it trains examples/probe.toml. It exits 1 unless every contact is inside the docking standard's limits.
"""

import argparse
import sys
from collections import deque
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

import berthsight
from berthsight import Camera, Chaser, ChaserMotion, Client, Follower, Frame, Port, Pose, Server, Settings

try:
    from Basilisk.simulation import extForceTorque, spacecraft
    from Basilisk.utilities import SimulationBaseClass, macros, simIncludeGravBody
except ImportError:
    sys.exit("error: this needs Basilisk; run: pip install 'berthsight[basilisk]'")

ORBIT_M, STEP_S, LONGEST_S = 6_778e3, 0.05, 400.0
MASS_KG, MOMENTS_KG_M2, FORCE_N, TORQUE_N_M = 300.0, np.array([70.0, 80, 60]), 15.0, 5.0
CAMERA, SUN_PORT = Camera.centred(640, 480, focal_px=560), np.array([0.5, 0.6, 0.6])
# The chaser's axes are its camera's: x right, y down, z forward. Mated, it is half a turn from the target's port.
MOUNTING, MATED = Pose(np.eye(3), np.array([0, -0.15, 0.5])), np.diag([1.0, -1, -1])
PROBE = Port("probe", position_m=np.array([0, 0, 1.8]), axis=np.array([0, 0, 1.0]), up=np.array([0, -1.0, 0]))
CHASER = Chaser(MOUNTING, PROBE, radius_m=0.8)


def add_craft(sim, gravity, mass_kg, moments, pose: Pose, velocity, inertial_rate):
    craft = spacecraft.Spacecraft()
    craft.hub.mHub, craft.hub.IHubPntBc_B = mass_kg, np.diag(moments).tolist()
    craft.hub.r_CN_NInit, craft.hub.sigma_BNInit = pose.translation, Rotation.from_matrix(pose.rotation).as_mrp()
    craft.hub.v_CN_NInit, craft.hub.omega_BN_BInit = velocity, inertial_rate @ pose.rotation
    gravity.addBodiesTo(craft)
    sim.AddModelToTask("dynamics", craft)
    return craft


def truth(craft):
    """`inertial_from_craft`, and its velocity and rate in inertial axes."""
    state = craft.scStateOutMsg.read()
    pose = Pose(Rotation.from_mrp(state.sigma_BN).as_matrix(), np.array(state.r_BN_N))
    return pose, np.array(state.v_BN_N), pose.rotation @ state.omega_BN_B


def dock(model, client, seed, fps=2.0, latency_s=0.2, bandwidth_rad_s=1.0) -> dict[str, float] | None:
    """The conditions at contact, named as in `ContactLimits`; None if there was none."""
    sim, gravity = SimulationBaseClass.SimBaseClass(), simIncludeGravBody.gravBodyFactory()
    sim.CreateNewProcess("flight").addTask(sim.CreateNewTask("dynamics", macros.sec2nano(STEP_S)))
    earth, port, rng = gravity.createEarth(), model.ports[0], np.random.default_rng(seed)
    earth.isCentralBody, orbit_rate = True, np.sqrt(earth.mu / ORBIT_M**3)

    # The target tumbles slowly, with its port facing aft at first. The chaser starts behind it, off the axis.
    body_from_port = Pose(np.column_stack((np.cross(port.up, port.axis), port.up, port.axis)), port.position_m)
    inertial_from_port = Pose(np.array([[0, 0, -1.0], [1, 0, 0], [0, -1, 0]]), np.array([0, 0, -ORBIT_M]))
    start = Pose.from_rotation_vector(rng.normal(0, 0.04, 3), model.mesh.radius * rng.normal([0, 0, 5], 0.5))
    velocity, rate = np.array([orbit_rate * ORBIT_M, 0, 0]), np.array([0, -orbit_rate, 0])
    placed = inertial_from_port @ body_from_port.inverse(), inertial_from_port @ start @ Pose(MATED, np.zeros(3))
    target = add_craft(sim, gravity, 900.0, [500, 400, 700], placed[0], velocity, rate + rng.normal(0, 0.002, 3))
    chaser = add_craft(sim, gravity, MASS_KG, MOMENTS_KG_M2, placed[1], velocity + rng.normal(0, 0.01, 3), rate)
    thrusters, strength = extForceTorque.ExtForceTorque(), rng.normal(1, 0.05, 3)
    chaser.addDynamicEffector(thrusters)
    sim.AddModelToTask("dynamics", thrusters)
    sim.InitializeSimulation()

    settings = Settings(port=port, chaser=CHASER, orbit_rate_rad_s=orbit_rate, latency_s=latency_s)
    follower = Follower(settings, MASS_KG, MOMENTS_KG_M2, FORCE_N, TORQUE_N_M, attitude_bandwidth_rad_s=bandwidth_rad_s)
    time_s, force, on_the_way = 0.0, np.zeros(3), deque()
    with client.stream(model.name, CAMERA, settings, clock=lambda: time_s) as stream:
        for step in range(round(LONGEST_S / STEP_S)):
            time_s = step * STEP_S
            sim.ConfigureStopTime(step * macros.sec2nano(STEP_S))
            sim.ExecuteSimulation()
            (body, body_velocity, spin), (own, own_velocity, rate) = truth(target), truth(chaser)

            # The truth goes to the camera, the chaser's own sensors and the judge below, and nowhere else.
            down = -body.translation / np.linalg.norm(body.translation)
            orbit = np.column_stack((np.cross([0, 1, 0], down), [0, 1, 0], down))
            felt = force / MASS_KG * STEP_S + rng.normal(0, 5e-6, 3)
            gyros = rate @ own.rotation + rng.normal(0, 3e-5, 3)
            follower.measure(time_s, ChaserMotion(own.rotation, gyros, felt, orbit))
            if step % round(1 / fps / STEP_S) == 0:
                seen = (own @ MOUNTING).inverse() @ body
                sun = (inertial_from_port.rotation @ SUN_PORT) @ own.rotation
                image = berthsight.render(model, CAMERA, seen, sun_camera=sun, seed=rng.integers(1 << 31))
                on_the_way.append(Frame(image, time_s, motion=follower.motion_at(time_s)))
            if on_the_way and on_the_way[0].time_s + latency_s < time_s + STEP_S / 2:
                stream.step(on_the_way.popleft())
            follower.follow(stream.correction())
            force, torque = (strength * each for each in follower.command(STEP_S))
            thrusters.extForce_B, thrusters.extTorquePntB_B = force, torque

            tip, dock_frame = own.apply(PROBE.position_m), body @ body_from_port
            if (offset := dock_frame.inverse().apply(tip))[2] <= 0:
                slip = own_velocity + np.cross(rate, tip - own.translation) - body_velocity
                slip = (slip - np.cross(spin, tip - body.translation)) @ dock_frame.rotation
                angles = Rotation.from_matrix(dock_frame.rotation.T @ own.rotation @ MATED).as_rotvec()
                rates = (rate - spin) @ dock_frame.rotation
                return {
                    "most_closing_rate_m_s": -slip[2],
                    "lateral_rate_m_s": np.hypot(*slip[:2]),
                    "lateral_offset_m": np.hypot(*offset[:2]),
                    "pitch_yaw_rad": np.hypot(*angles[:2]),
                    "roll_rad": abs(angles[2]),
                    "pitch_yaw_rate_rad_s": np.hypot(*rates[:2]),
                    "roll_rate_rad_s": abs(rates[2]),
                }
    return None


def inside_limits(contact: dict[str, float] | None) -> bool:
    limits = berthsight.ContactLimits()
    if contact is None or contact["most_closing_rate_m_s"] < limits.least_closing_rate_m_s:
        return False
    return all(value <= getattr(limits, name) for name, value in contact.items())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("model", nargs="?", help="a model file; the chaser docks to its first port")
    parser.add_argument("--seeds", type=int, default=1, help="how many dispersed dockings to fly")
    arguments, verdicts = parser.parse_args(), []
    try:
        probe = Path(__file__).with_name("probe.toml")
        model = berthsight.load(arguments.model) if arguments.model else berthsight.train(probe, progress=True)
        if not model.ports:
            raise berthsight.InputError(f"{arguments.model} has no port; train it from a target file that has one")
    except berthsight.InputError as problem:
        parser.error(str(problem))
    with Server([model]) as server:
        for seed in range(arguments.seeds):
            contact = dock(model, Client(server.address, timeout_s=600), seed)
            verdicts.append(inside_limits(contact))
            values = "  ".join(f"{name.removeprefix('most_')} {value:.2g}" for name, value in (contact or {}).items())
            print(f"seed {seed}: {'docked' if verdicts[-1] else 'FAILED'}  {values or 'no contact'}", flush=True)
    sys.exit(not all(verdicts))
