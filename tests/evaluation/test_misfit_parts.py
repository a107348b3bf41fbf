"""The note that a wing is missing."""

import math

import numpy as np
from scenes import CAMERA, LIT, frame_of, pose_of

from berthsight.evaluation.misfit_parts import misfit_parts
from berthsight.geometry.mesh import Mesh
from berthsight.geometry.pose import Pose
from berthsight.models.appendages import fixed_appendages
from berthsight.rendering.synthetic_camera import Light, Scene, Sensor, SyntheticCamera


def view_of(model, wing, degrees):
    """From beyond the wing's tip, so far above its plane."""
    eye = math.cos(math.radians(degrees)) * wing.axes[0] + math.sin(math.radians(degrees)) * wing.axes[2]
    right = np.cross(eye, [0.3, 0.5, 0.8])
    right /= np.linalg.norm(right)
    axes = np.column_stack((right, np.cross(right, eye), -eye))
    return Pose(axes, wing.middle_m + 4.5 * model.mesh.radius * eye).inverse()


def short_wing(model):
    return min(fixed_appendages(model), key=lambda part: part.middle_m[1])


def test_a_wing_that_is_seen_nearly_edge_on_is_not_blamed(telescope_model):
    poses = [view_of(telescope_model, short_wing(telescope_model), degrees) for degrees in (5, 7, 9)]
    assert not list(misfit_parts(telescope_model, [(frame_of(telescope_model, pose), CAMERA, pose) for pose in poses]))


def test_the_wings_of_a_distant_craft_in_shadow_are_not_blamed(telescope_model):
    scene = Scene(Light(sun=(0.9, -0.3, -0.2), fill=0.01), sensor=Sensor(blur_px=0.8, noise_levels=3))
    poses = [pose_of(telescope_model, turn, radii=25) for turn in np.random.default_rng(0).normal(0, 1.5, (8, 3))]
    frames = [(frame_of(telescope_model, pose, scene), CAMERA, pose) for pose in poses]
    assert not list(misfit_parts(telescope_model, frames))


def test_a_wing_that_the_craft_lacks_is_named(telescope_model):
    mesh, wing = telescope_model.mesh, short_wing(telescope_model)
    without = Mesh.untextured(mesh.vertices, mesh.faces[~wing.holds(mesh.vertices[mesh.faces].mean(axis=1))])
    poses = [view_of(telescope_model, wing, degrees) for degrees in (60, 70, 80)]
    frames = [(SyntheticCamera(without, CAMERA).render(pose, LIT, 0), CAMERA, pose) for pose in poses]
    (finding,) = misfit_parts(telescope_model, frames)
    assert "-y side" in finding.message and "missing" in finding.message
