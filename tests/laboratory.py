"""A laboratory's motion capture of a known motion, made with SciPy alone."""

import numpy as np
from scipy.spatial.transform import Rotation

from berthsight.geometry.pose import Pose

CAMERA_FROM_MARKER = Pose(Rotation.from_rotvec([2.0, -1.0, 0.7]).as_matrix(), np.array([0.04, -0.06, -0.03]))
BODY_FROM_MARKER = Pose(Rotation.from_rotvec([-0.5, 2.4, 1.1]).as_matrix(), np.array([0.12, 0.05, -0.2]))


def captured(motion, times_s, offset_s=0.0, scale=1.0, noise=0.0, markers=(CAMERA_FROM_MARKER, BODY_FROM_MARKER)):
    """The target's and the camera's (n, 8) rows, as TUM's. `motion` gives `camera_from_body` at a time."""
    random, target, camera = np.random.default_rng(0), [], []
    for time_s in times_s:
        turn = Rotation.from_rotvec([0.3 * np.sin(0.4 * time_s), 1.0, 0.2 * np.cos(0.3 * time_s)])
        room_from_camera, seen = Pose(turn.as_matrix(), np.array([1 + 0.02 * time_s, -2, 1.2])), motion(time_s)
        room_from_body = room_from_camera @ Pose(seen.rotation, seen.translation / scale)
        camera.append(room_from_camera @ markers[0])
        target.append(room_from_body @ markers[1])

    def rows(poses):
        turns = Rotation.from_matrix([pose.rotation for pose in poses])
        turns = turns * Rotation.from_rotvec(random.normal(0, noise, (len(poses), 3)))
        places = random.normal([pose.translation for pose in poses], noise)
        return np.column_stack((times_s + offset_s, places, turns.as_quat()))

    return rows(target), rows(camera)


def write_message(bag, topic, kind, stamp_s, row, parent="room", child="body"):
    """One pose into a `BagWriter`, as "PoseStamped", "TransformStamped", "Odometry" or "TFMessage"."""
    from rosbags.typesys import get_types_from_msg

    if "tf2_msgs/msg/TFMessage" not in bag.types.types:
        bag.types.register(get_types_from_msg("geometry_msgs/TransformStamped[] transforms", "tf2_msgs/msg/TFMessage"))

    def make(name, *fields):
        return bag.types.types[next(each for each in bag.types.types if each.endswith(f"/{name}"))](*fields)

    stamp = bag.types.types["builtin_interfaces/msg/Time"](*divmod(round(stamp_s * 10**9), 10**9))
    header, turn = make("Header", *[0] * bag.ros1, stamp, parent), make("Quaternion", *row[3:])
    pose, still = make("Pose", make("Point", *row[:3]), turn), make("Vector3", 0, 0, 0)
    message = make("TransformStamped", header, child, make("Transform", make("Vector3", *row[:3]), turn))
    if kind == "TFMessage":
        message = make(kind, [message])
    elif kind == "PoseStamped":
        message = make(kind, header, pose)
    elif kind == "Odometry":
        twist = make("TwistWithCovariance", make("Twist", still, still), np.zeros(36))
        message = make(kind, header, child, make("PoseWithCovariance", pose, np.zeros(36)), twist)
    if topic not in bag.connections:
        bag.connections[topic] = bag.writer.add_connection(topic, message.__msgtype__, typestore=bag.types)
    serialise = bag.types.serialize_ros1 if bag.ros1 else bag.types.serialize_cdr
    bag.logged_ns += 1000
    bag.writer.write(bag.connections[topic], bag.logged_ns, serialise(message, message.__msgtype__))
