"""The pose algebra against SciPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from berthsight.errors import InputError
from berthsight.geometry.pose import Pose
from berthsight.geometry.rotations import angle_between, exp_rotation, log_rotation, turn_from_z

vectors = st.tuples(*[st.floats(-4, 4)] * 3).map(np.array)
poses = st.builds(Pose.from_rotation_vector, vectors, vectors)


@given(vectors)
def test_rotation_vectors_and_quaternions_agree_with_scipy(vector):
    expected, pose = Rotation.from_rotvec(vector), Pose.from_rotation_vector(vector, [0, 0, 1])
    assert np.allclose(pose.rotation, expected.as_matrix())
    assert abs(pose.quaternion_wxyz @ expected.as_quat(scalar_first=True)) == pytest.approx(1)
    assert np.allclose(
        Pose.from_quaternion_wxyz(3 * expected.as_quat(scalar_first=True), [0, 0, 1]).rotation, pose.rotation
    )
    assert angle_between(pose.rotation, np.eye(3)) == pytest.approx(expected.magnitude(), abs=1e-9)


@pytest.mark.parametrize("angle", [0, 1e-10, 1, np.pi - 1e-9])
def test_the_logarithm_holds_at_no_turn_and_at_a_half_turn(angle):
    vector = angle * np.array([2, -1, 2]) / 3
    assert np.allclose(log_rotation(exp_rotation(vector)), vector, rtol=1e-6, atol=1e-15)


@given(poses, poses, vectors)
def test_composing_is_applying_in_turn_and_the_inverse_undoes_it(first, second, point):
    assert np.allclose((first @ second).apply(point), first.apply(second.apply(point)))
    assert np.allclose(first.inverse().apply(first.apply(point)), point)


@given(poses, poses)
def test_the_error_is_the_step_that_leads_to_the_other_pose(pose, other):
    error = pose.error_to(other)
    assert np.allclose(Rotation.from_rotvec(error[:3]).as_matrix() @ pose.rotation, other.rotation)
    assert np.allclose(pose.perturbed(error).translation, other.translation)


@pytest.mark.parametrize("direction", [(0, 0, 2), (0, 0, -1), (1, 2, 3), (-1, 0, -0.2)])
def test_a_turn_from_z_ends_on_the_direction(direction):
    direction = np.array(direction, dtype=float)
    assert np.allclose(turn_from_z(direction)[:, 2], direction / np.linalg.norm(direction))


@pytest.mark.parametrize(
    ("quaternion", "cause"), [([0, 0, 0, 0], "length 0"), ([np.nan, 0, 0, 1], "NaN"), ([1, 0], "4 numbers")]
)
def test_a_bad_quaternion_is_refused_with_the_cause(quaternion, cause):
    with pytest.raises(InputError, match=cause):
        Pose.from_quaternion_wxyz(quaternion, [0, 0, 1])
