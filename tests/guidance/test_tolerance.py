"""Guidance to a craft whose mesh is only roughly right."""

from dataclasses import replace

import numpy as np
import pytest
import trimesh
from flights import NoisyLink, mission_like, phases_of, scenario_like, telescope_field
from scipy.spatial.transform import Rotation

import berthsight
from berthsight import ContactLimits, InputError, Limits, Plan, Port, Pose, Settings
from berthsight.cad.target_file import load_target
from berthsight.geometry.nearest_faces import face_distances
from berthsight.geometry.rotations import skew
from berthsight.guidance.keep_clear import hull_of, repel
from berthsight.guidance.port_geometry import PortGeometry
from berthsight.guidance.readiness import certain
from berthsight.models.distance_field import build_distance_field
from berthsight.navigation.state import OwnMotion, State
from berthsight.pilot import Pilot
from berthsight.simulation.flight import Flight
from berthsight.simulation.mission import prepare
from berthsight.training.telescope import telescope

BODY_FROM_CAMERA = np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]])
OWN = OwnMotion(0.0, BODY_FROM_CAMERA, BODY_FROM_CAMERA, np.zeros(3), np.zeros(3))
CAMERA = berthsight.Camera.centred(64, 48, 70)


def everywhere(metres):
    return None if metres is None else np.full(len(telescope().mesh.faces), metres, np.float32)


def approach_with(metres, **settings):
    target, settings = telescope(), Settings(**{"port": "aft"} | settings)
    return Pilot(target.mesh, telescope_field(), target.ports, settings, tolerances_m=everywhere(metres)).approach


def state_at(range_m, pose_covariance):
    covariance = 1e-10 * np.eye(12)
    covariance[:6, :6] += pose_covariance
    pose = Pose(BODY_FROM_CAMERA, np.array([-2.4 - range_m, 0, 0])).inverse()
    return State(0.0, 0.0, pose, np.zeros(3), np.zeros(3), True, covariance, None, None)


def test_distances_to_faces_are_trimeshs():
    mesh = telescope().mesh
    for point in np.random.default_rng(0).normal(size=(5, 3)):
        nearest = trimesh.triangles.closest_point(mesh.vertices[mesh.faces], np.tile(point, (len(mesh.faces), 1)))
        assert face_distances(mesh, point) == pytest.approx(np.linalg.norm(nearest - point, axis=1), abs=1e-6)


def test_the_port_errors_deviations_are_the_scatter_that_the_covariance_gives_it():
    rng, geometry = np.random.default_rng(0), PortGeometry(approach_with(None))
    root = 0.005 * rng.normal(size=(6, 6))
    state, ports = state_at(0.7, root @ root.T), []
    for step in rng.normal(size=(1500, 6)) @ root.T:
        rotation = Rotation.from_rotvec(step[:3]).as_matrix() @ state.pose.rotation
        ports.append(Pose(rotation, state.pose.translation + step[3:]).inverse().translation[[1, 2, 0]])
    assert geometry.relate(state, OWN, None)[1].position_sigma_m == pytest.approx(np.std(ports, axis=0), rel=0.06)


@pytest.mark.parametrize(("pivot_m", "sure"), [(2.4, True), (0, False)])
def test_at_contact_a_doubtful_turn_about_the_port_costs_nothing_and_one_about_the_origin_does(pivot_m, sure):
    root, approach = 0.03 * np.vstack((np.eye(3), -skew(np.array([0.0, 0, pivot_m])))), approach_with(None)
    now = PortGeometry(approach).relate(state_at(0, root @ root.T), OWN, None)[0]
    assert certain(approach, now, True, 1.0) == sure


@pytest.mark.parametrize(
    ("metres", "sigma_m", "sure"), [(0.05, 0.053, True), (0.05, 0.065, False), (None, 0.035, False)]
)
def test_at_contact_the_doubt_beyond_the_tolerance_must_fit_the_limit(metres, sigma_m, sure):
    approach, state = approach_with(metres), state_at(0, np.diag([0, 0, 0, 1, 1, 1]) * sigma_m**2)
    assert certain(approach, PortGeometry(approach).relate(state, OWN, None)[0], True, 1.0) == sure


def test_a_port_too_ill_known_for_the_contact_limits_is_refused_when_the_stream_opens(telescope_model):
    def opened(metres, **settings):
        model = replace(telescope_model, tolerances_m=everywhere(metres))
        return berthsight.Pipeline(model, CAMERA, Settings(port="aft", **settings))

    opened(0.05)
    opened(0.1, plan=Plan(advisory=True))
    opened(0.1, limits=Limits(contact=ContactLimits(lateral_offset_m=0.2)))
    with pytest.raises(InputError, match=r"port 'aft' is too ill known: .* 0.1 m, .*lateral_offset_m .* allows 0.05"):
        opened(0.1)


def test_a_port_has_the_tolerance_of_the_nearest_face_and_not_of_the_nearest_corner(tmp_path):
    (path := tmp_path / "t.toml").write_text("""
        tolerance_m = 0.1
        part = [
            { shape = "box", size_m = [4, 4, 2] },
            { shape = "box", size_m = [0.2, 0.2, 0.2], position_m = [0, 0, 1.1], tolerance_m = 0.02 },
        ]
    """)
    target = load_target(path)

    def opened(*position_m):
        settings = Settings(port=Port("top", np.array(position_m), np.array([0.0, 0, 1]), np.array([0.0, 1, 0])))
        return Pilot(target.mesh, build_distance_field(target.mesh), (), settings, tolerances_m=target.tolerances_m)

    assert opened(0.0, 0, 1.25).approach.port_tolerance_m == pytest.approx(0.02)
    with pytest.raises(InputError, match="port 'top' is too ill known"):
        opened(0.3, 0, 1.05)


def test_the_hull_repels_from_twice_the_tolerance_further_out():
    def first_repelled_m(metres):
        approach = approach_with(metres)
        hull, geometry = hull_of(telescope_field(), approach.body_from_port), PortGeometry(approach)
        places = (geometry.relate(state_at(range_m, 0), OWN, None)[0] for range_m in np.arange(1, 0, -0.005))
        return next(now.port[2] for now in places if repel(approach.layout, hull, now, (0.0, 0.0, 0.0), False)[1])

    # The cushion is 0.15 of a radius that has grown by as much.
    assert first_repelled_m(0.05) - first_repelled_m(0) == pytest.approx(1.15 * 0.1, abs=0.02)
    assert approach_with(0.05).layout.keep_out_m >= approach_with(None).layout.keep_out_m + 0.1


@pytest.mark.parametrize("name", ["vbar", "berthing", "free-flyer"])
def test_a_widened_hull_and_a_covariance_that_holds_the_tolerance_do_not_bar_the_port(name):
    target, tolerances = telescope(), everywhere(0.05)
    scenario = scenario_like(name, start={"range_lengths": 1.5})
    mission = prepare(scenario, target.mesh, telescope_field(), target.ports, (), tolerances)
    flight, floor = Flight(mission, None), np.diag([0.0] * 3 + [0.05**2] * 3 + [0.0] * 6)
    link = NoisyLink(mission, flight)
    link.pilot = Pilot(target.mesh, telescope_field(), (), mission.settings, tolerances_m=tolerances)
    advise = link.pilot.advise
    link.pilot.advise = lambda state, *rest: advise(
        state and replace(state, covariance=state.covariance + floor), *rest
    )
    log = flight.fly(link)
    assert log.outcome == "captured" and not any(phase.startswith("retreat") for phase in phases_of(log))


def test_a_pose_that_jumps_in_the_last_seconds_leaves_the_chaser_turning_at_under_half_the_limit():
    mission = mission_like("vbar", start={"range_lengths": 1.5})
    link, port = NoisyLink(mission, flight := Flight(mission, None)), mission.port.position_m
    turn, measure, jumped = Rotation.from_euler("y", 2, degrees=True).as_matrix(), link.eye.measure, []
    ranges_m = []

    def jumping(truth, seen_m):
        if ranges_m and ranges_m[-1] < 0.19:
            jumped.append(truth := truth @ Pose(turn, port - turn @ port))
        return measure(truth, seen_m)

    link.eye.measure = jumping
    log = flight.fly(link, lambda frame, answer, sample: ranges_m.append(sample.port_m[2]))
    assert log.outcome == "captured" and len(jumped) >= 3 and log.contact.pitch_yaw_rate_deg_s < 0.1
