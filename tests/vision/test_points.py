"""Points alone find the target, refuse what is not it, and say which freedoms they hold."""

from dataclasses import replace

import numpy as np
import pytest
import trimesh
from rigs import DEPTH, LIDAR, RETURNS, reading_of
from scenes import CAMERA, errors, is_near, nees, pose_of

from berthsight import Frame, Mesh, Pipeline, Pose, Reason, Sensor, Settings
from berthsight.models.distance_field import build_distance_field
from berthsight.rendering.range_sensors import range_reading
from berthsight.vision.points.cloud import Cloud
from berthsight.vision.points.estimator import PointEstimator

TURNS = [(0.9, -0.5, 0.4), (-2.0, 0.3, 1.1), (0.2, 2.4, -0.7)]


def found_in(model, sensor, reading):
    return Pipeline(model, CAMERA, Settings(sensors=(sensor,))).search(
        Frame(None, 0.0, readings={sensor.name: reading})
    )


def mesh_of(shape):
    return Mesh.untextured(shape.vertices, shape.faces)


@pytest.mark.parametrize("sensor", [LIDAR, DEPTH], ids=lambda each: each.name)
@pytest.mark.parametrize("turn", TURNS)
def test_the_target_is_found_with_no_image_and_no_prior(telescope_model, sensor, turn):
    truth = pose_of(telescope_model, turn)
    found = found_in(telescope_model, sensor, reading_of(telescope_model, sensor, truth))
    assert found.valid and found.sensors_used == (sensor.name,) and found.stage == "points"
    assert errors(found.pose, truth)[0] < 1 and nees(found, truth) < 4


def test_it_is_found_before_a_wall_and_beside_a_crate(telescope_model):
    truth, radius_m = pose_of(telescope_model, TURNS[0], radii=5), telescope_model.mesh.radius
    wall = trimesh.creation.box((40, 40, 0.1)).apply_translation((0, 0, 6.2 * radius_m))
    crate = trimesh.creation.box((1.5, 1.5, 1.5)).apply_translation((-1.7 * radius_m, 0, 5 * radius_m))
    craft = trimesh.Trimesh(truth.apply(telescope_model.mesh.vertices), telescope_model.mesh.faces)
    depths = reading_of(telescope_model, DEPTH, Pose.identity(), mesh=mesh_of(wall + crate + craft))
    assert is_near(found_in(telescope_model, DEPTH, depths), truth)


@pytest.mark.parametrize("shape", [trimesh.creation.box((5, 2, 2)), trimesh.creation.cylinder(0.9, 5.5)])
def test_something_else_of_its_size_is_refused(telescope_model, shape):
    points = reading_of(telescope_model, LIDAR, pose_of(telescope_model), mesh=mesh_of(shape))
    assert not found_in(telescope_model, LIDAR, points).valid


def test_wings_at_other_angles_do_not_hide_the_bus(hinged_model):
    truth = pose_of(hinged_model, TURNS[0], radii=3)
    mesh = hinged_model.linkage.mesh_at(hinged_model.linkage.stored_angles + 0.9)
    found = found_in(hinged_model, LIDAR, reading_of(hinged_model, LIDAR, truth, mesh=mesh))
    assert is_near(found, truth) and set(found.hinge_angles_rad.values()) == {None}


@pytest.mark.parametrize(
    ("shape", "ahead_m", "free"),
    [
        (trimesh.creation.box((8, 8, 1)), 3.0, [2, 3, 4]),
        (trimesh.creation.cylinder(1.0, 0.5, sections=48), 6.0, [2]),
        (trimesh.creation.box((2, 1, 0.5)), 6.0, []),
    ],
    ids=["a flat patch", "a disc", "a whole face"],
)
def test_a_patch_holds_only_the_freedoms_that_its_shape_shows(telescope_model, shape, ahead_m, free):
    mesh, truth = mesh_of(shape), Pose(np.eye(3), np.array([0.03, -0.02, ahead_m]))
    model = replace(telescope_model, mesh=mesh, distance_field=build_distance_field(mesh))
    points = range_reading(mesh, Sensor("lidar", "lidar", noise_m=0.005), truth, 0, RETURNS)
    start = truth.perturbed(np.array([0.01, -0.01, 0.0, 0.03, 0.03, 0.04]))
    found = PointEstimator(model, 0.005).followed(Cloud(points, 0.005), start, 0.1, 0.0).measurement
    assert found.reason is (Reason.UNDERDETERMINED if free else Reason.NONE)
    assert np.flatnonzero(found.covariance.diagonal() > 2).tolist() == free
    assert abs(np.delete(found.pose.error_to(truth), free)).max() < 0.012
