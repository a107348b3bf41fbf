"""A track in a ROS bag: a topic of poses, or a frame of its TF tree."""

import logging
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from berthsight.datasets.bags.storage import Storage
from berthsight.datasets.ros_messages import stamp_ns
from berthsight.datasets.truth.pose_track import PoseTrack
from berthsight.errors import InputError

_POSES = (
    *(f"geometry_msgs/msg/{name}" for name in ("PoseStamped", "PoseWithCovarianceStamped", "TransformStamped")),
    "nav_msgs/msg/Odometry",
)
_TREES = ("tf2_msgs/msg/TFMessage", "tf/msg/tfMessage")

_log = logging.getLogger(__name__)


def read_bag_track(storage: Storage, name: str) -> PoseTrack:
    """`name` is a topic, or a TF frame, alone or after its topic and a colon. Empty, it is the only topic of poses."""
    topics = [topic for topic, kind in storage.topics.items() if kind in _POSES]
    named = [topic for topic in topics if topic.lstrip("/") == name.lstrip("/") or not name]
    if len(named) == 1:
        messages = list(_messages(storage, named))
        rows = np.array([_row(message, logged_ns) for _, message, logged_ns in messages]).reshape(-1, 8)
        room = messages[0][1].header.frame_id.lstrip("/") if messages else ""
        return PoseTrack.of(f"{named[0]} in {storage.path}", rows, room)
    links, frame = _links(storage), name.rpartition(":")[2].lstrip("/")
    if frame in links or any(frame in parents for parents in links.values()):
        return _chained(links, frame, f"the TF frame {frame} in {storage.path}")
    offered = f"Its topics of poses are {', '.join(topics) or 'none'}; its TF frames are {', '.join(links) or 'none'}"
    problem = f"{name} is no file, and no track in {storage.path}" if name else f"name a track as {storage.path}:NAME"
    raise InputError(f"{problem}. {offered}")


def _messages(storage: Storage, topics: list[str]) -> Iterator[tuple[str, Any, int]]:
    damaged = 0
    for stored in storage.messages(topics) if topics else ():
        try:
            yield stored.topic, storage.decoded(stored), stored.logged_ns
        except InputError:
            damaged += 1
    if damaged:
        _log.warning("%d messages on %s in %s are damaged, and left out", damaged, ", ".join(topics), storage.path)


def _row(message: Any, logged_ns: int) -> list[float]:
    if hasattr(message, "transform"):
        place, turn = message.transform.translation, message.transform.rotation
    else:
        pose = getattr(message.pose, "pose", message.pose)
        place, turn = pose.position, pose.orientation
    # A stamp of zero is missing, unless the recorder's clock started there too, as a simulator's does.
    return [(stamp_ns(message) or logged_ns) / 10**9, place.x, place.y, place.z, turn.x, turn.y, turn.z, turn.w]


def _links(storage: Storage) -> dict[str, dict[str, list[list[float]]]]:
    """Each TF frame's rows, by its name and its parent's. A static one has one row."""
    links: dict[str, dict[str, list[list[float]]]] = defaultdict(lambda: defaultdict(list))
    trees = [topic for topic, kind in storage.topics.items() if kind in _TREES]
    for topic, message, logged_ns in _messages(storage, trees):
        for each in message.transforms:
            rows = links[each.child_frame_id.lstrip("/")][each.header.frame_id.lstrip("/")]
            if topic.endswith("tf_static"):
                rows.clear()
            rows.append(_row(each, logged_ns))
    return dict(links)


def _chained(links: dict[str, dict[str, list[list[float]]]], frame: str, name: str) -> PoseTrack:
    """In the tree's root, at the times of the link that has the most."""
    chain = [PoseTrack.still()]
    while frame in links:
        if len(links[frame]) > 1 or len(chain) > len(links):
            raise InputError(f"{name} is in no tree: {frame} hangs from {' and '.join(links[frame])}")
        ((frame, rows),) = links[frame].items()
        # A link that never changes is static, on whichever topic and however seldom it is sent.
        table = np.array(rows)
        chain.append(PoseTrack.of(name, table if np.ptp(table[:, 1:], axis=0).any() else table[:1]))
    times_s = max((link.times_s for link in chain), key=len)
    times_s = times_s[np.all([link.covers(times_s) for link in chain], axis=0)]
    if not len(times_s):
        raise InputError(f"the links above {name} have no time in common")
    rotations, positions = chain[0].at(times_s)
    for turns, places in (link.at(times_s) for link in chain[1:]):
        rotations, positions = turns * rotations, turns.apply(positions) + places
    return PoseTrack.of(name, np.column_stack((times_s, positions, rotations.as_quat())), frame)
