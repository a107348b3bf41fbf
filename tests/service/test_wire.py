import dataclasses
import re
from enum import Enum
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from berthsight.errors import InputError
from berthsight.geometry.pose import Pose
from berthsight.guidance.settings import Chaser, ContactLimits, Limits, Plan
from berthsight.models.target import Port
from berthsight.navigation.state import MassProperties
from berthsight.service.v1 import geometry_pb2, service_pb2, vision_pb2
from berthsight.service.wire import conversion
from berthsight.settings import Settings
from berthsight.vision.measurement import Hints, Measurement, Reason, Stage

PROTOS = sorted((Path(__file__).parents[2] / "protos").rglob("*.proto"))


@pytest.mark.parametrize("name", sorted(conversion.TYPES.keys() - {"Pose", "Lens"}))
def test_each_type_has_the_fields_or_members_of_its_message(name):
    kind, pool = conversion.TYPES[name], service_pb2.DESCRIPTOR.pool
    if issubclass(kind, Enum):
        values = [value.name for value in pool.FindEnumTypeByName(f"berthsight.v1.{name}").values]
        prefix = re.sub("(?<=.)([A-Z])", r"_\1", name).upper()
        assert sorted(values) == sorted(f"{prefix}_{member.upper()}" for member in kind)
    else:
        fields = set(pool.FindMessageTypeByName(f"berthsight.v1.{name}").fields_by_name)
        own = {field.name for field in dataclasses.fields(kind)}
        assert fields == own | ({"frames_dropped"} if name == "Frame" else set())


@pytest.mark.parametrize("proto", PROTOS, ids=lambda path: path.name)
def test_every_field_of_the_protos_has_a_comment(proto):
    lines = proto.read_text(encoding="utf-8").splitlines()
    fields = [index for index, line in enumerate(lines) if re.search(r"= \d+;", line)]
    assert fields
    assert [lines[i] for i in fields if "//" not in lines[i] and not lines[i - 1].strip().startswith("//")] == []


def test_a_pose_travels_as_a_scalar_first_hamilton_quaternion():
    turn = Rotation.from_rotvec([0.3, -1.1, 0.5])
    message = conversion.encode(vision_pb2.Hints, Hints(prior=Pose(turn.as_matrix(), np.array([1.0, 2, 3])))).prior
    q = message.quaternion_wxyz
    assert [q.x, q.y, q.z, q.w] == pytest.approx(turn.as_quat())
    assert message.translation_m == geometry_pb2.Vector3(x=1, y=2, z=3)
    assert conversion.decode(message).rotation == pytest.approx(turn.as_matrix())


def test_empty_settings_are_the_defaults():
    message = service_pb2.Settings(plan={}, limits={"contact": {}}, chaser={}, port={})
    settings = conversion.decode(message)
    assert (settings.port, settings.plan, settings.limits) == (None, Plan(), Limits())


def test_settings_come_back_as_they_were_sent():
    port = Port("p", np.array([1.0, 0, 0]), np.array([0.0, 0, 1]), np.array([0.0, 1, 0]))
    plan = Plan(path="spiral", ending="berthing", hold_points_m=(4.0, 9.0), match_roll=False, final_range_m=2.5)
    limits = Limits(speed_m_s=0.2, contact=ContactLimits(lateral_offset_m=0.05))
    mass = MassProperties(inertia=np.array([[2, 0.1, 0], [0.1, 3, 0], [0, 0, 4]]))
    sent = Settings(port=port, chaser=Chaser(port=port, radius_m=0.5), plan=plan, limits=limits, mass=mass, latency_s=1)
    got = conversion.decode(
        service_pb2.Settings.FromString(conversion.encode(service_pb2.Settings, sent).SerializeToString())
    )
    assert (got.plan, got.limits, got.latency_s, got.chaser.radius_m) == (plan, limits, 1, 0.5)
    assert got.port.up.tolist() == got.chaser.port.up.tolist() == [0, 1, 0]
    assert got.mass.inertia.tolist() == mass.inertia.tolist()
    assert got.mass.centre_of_mass_m is None


def test_what_is_not_known_stays_none():
    got = conversion.decode(conversion.encode(vision_pb2.Measurement, Measurement(False, Reason.NO_TARGET)))
    assert (got.valid, got.reason, got.pose, got.covariance, got.rivals) == (False, Reason.NO_TARGET, None, None, ())


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"time_s": np.nan}, "time_s: it is nan"),
        ({"hints": {"sun_camera": {"x": np.inf}}}, "hints.sun_camera: it holds a NaN or an infinity"),
        ({"hints": {"prior": {}}}, "hints.prior: a quaternion of length 0"),
        ({"motion": {"inertial_from_chaser": {"w": 1}}}, "motion.rate_chaser_rad_s: it is required"),
        ({"command": 77}, "command: 77 is no Command"),
    ],
)
def test_a_bad_field_is_named_by_its_path(fields, cause):
    with pytest.raises(InputError, match=cause):
        conversion.decode(service_pb2.Frame(image={}, **fields))


def test_a_reason_from_a_later_server_is_unknown_and_the_rest_of_the_answer_is_kept():
    got = conversion.decode(vision_pb2.Measurement(valid=False, reason=77, probability=0.25))
    assert (got.reason.value, got.probability) == ("unknown", 0.25)
    assert got.reason not in list(Reason)


def test_fields_are_written_as_protobuf_writes_them():
    covariance = np.arange(36.0).reshape(6, 6).T
    pose = Pose(np.diag([1.0, -1, -1]), np.array([0.0, -2, 3e300]))
    sent = Measurement(True, Reason.NONE, 0.5, pose, covariance, recognised_nodes=(0, 641))
    written = conversion.encode(vision_pb2.Measurement, sent)
    assert written.pose == geometry_pb2.Pose(quaternion_wxyz={"x": 1}, translation_m={"y": -2, "z": 3e300})
    assert written.covariance == geometry_pb2.Matrix(columns=6, values=covariance.ravel().tolist())
    assert (written.valid, written.probability, written.recognised_nodes) == (True, 0.5, [0, 641])
    assert vision_pb2.Measurement.FromString(conversion.serialize(vision_pb2.Measurement, **vars(sent))) == written


@pytest.mark.parametrize("fields", [{"time_s": "noon"}, {"frames_dropped": -1}, {"frames_dropped": 2**32}])
def test_a_value_that_its_field_cannot_hold_is_not_sent(fields):
    with pytest.raises(InputError, match="cannot send this Frame"):
        conversion.serialize(service_pb2.Frame, **fields)


@pytest.mark.parametrize("last", [0.0, -1.0, 1.7e308, -1.7e308, 5e-324])
def test_a_matrix_is_read_row_by_row_into_an_array_of_its_own(last):
    matrix = conversion.decode(geometry_pb2.Matrix(columns=3, values=[1, 2, 3, 4, 5, last]))
    assert matrix.tolist() == [[1, 2, 3], [4, 5, last]]
    assert matrix.flags.writeable
    assert matrix.flags.aligned


@pytest.mark.parametrize("bad", [np.nan, -np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("place", [0, 3])
def test_a_matrix_must_be_finite(bad, place):
    with pytest.raises(InputError, match="NaN or an infinity"):
        conversion.decode(geometry_pb2.Matrix(columns=2, values=np.insert(np.ones(3), place, bad).tolist()))


def test_an_answers_part_has_every_field_as_if_it_had_been_constructed():
    assert vars(conversion.decode(vision_pb2.Measurement(valid=True))) == vars(
        Measurement(True, Reason.NONE, probability=0.0, stage=Stage.NONE)
    )


def test_hinge_angles_come_back_by_name_and_no_two_answers_share_them():
    angles = {"east": 0.0, "west": None, "dish": -1.5}
    message = conversion.encode(vision_pb2.Measurement, Measurement(True, Reason.NONE, hinge_angles_rad=angles))
    first, second = conversion.decode(message), conversion.decode(message)
    first.hinge_deviations_rad["east"] = 1.0
    assert (second.hinge_angles_rad, second.hinge_deviations_rad) == (angles, {})


@pytest.mark.parametrize("count", [0, 1, 60])
def test_landmarks_and_the_seeming_tolerance_come_back(count):
    pixels = np.arange(2 * count, dtype=np.float32).reshape(2, count).T + 0.25
    sent = Measurement(True, Reason.NONE, landmarks_px=pixels, tolerance_m=0.03)
    got = conversion.decode(conversion.encode(vision_pb2.Measurement, sent))
    assert (got.landmarks_px.shape, got.landmarks_px.tolist(), got.tolerance_m) == ((count, 2), pixels.tolist(), 0.03)
