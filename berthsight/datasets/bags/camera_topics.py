"""Which of a bag's topics are pictures, and which calibration is each one's own."""

import logging
import re
from collections.abc import Iterator
from typing import Any

from berthsight.datasets.bags.storage import Storage
from berthsight.datasets.ros_messages import base_topic, frame_id, info_topic
from berthsight.errors import InputError

_IMAGES = re.compile(r"sensor_msgs/msg/Image|(sensor|foxglove)_msgs/msg/Compressed(Image|Video)|.*/FFMPEGPacket")
_INFO = "sensor_msgs/msg/CameraInfo"
# Words for the forms that one camera's pictures take.
_FORMS = {"image", "raw", "rect", "rectified", "undistorted", "color", "mono", "gray", "depth", "debug", "throttle"}

_log = logging.getLogger(__name__)


def image_topics(storage: Storage) -> list[str]:
    return sorted(name for name, kind in storage.topics.items() if _IMAGES.fullmatch(kind))


def readable(storage: Storage, topic: str) -> Iterator[Any]:
    """A topic's messages, less any that are damaged."""
    for stored in storage.messages([topic]):
        try:
            yield storage.decoded(stored)
        except InputError:
            continue


def own_info(storage: Storage, image_topic: str, cure: str) -> tuple[str, Any]:
    """The topic of a camera's `CameraInfo`, and its first.

    The topic's name must say that it is this camera's, and its frame must not say that it is another's.
    """
    infos, images = [name for name, kind in storage.topics.items() if kind == _INFO], image_topics(storage)
    base, frame = _rooted(base_topic(image_topic)), _frame_of(storage, image_topic)
    beside = _beside(image_topic, infos)
    above = [name for name in infos if base.startswith(_rooted(name).rpartition("/")[0] + "/")]
    alone = len(infos) == len(set(map(info_topic, images))) == 1
    for topic in beside or (above if alone else []):
        first = None
        for info in readable(storage, topic):
            if frame_id(info) == frame or (beside and "" in (frame_id(info), frame)):
                if not beside:
                    _log.warning("%s has no %s; using %s, in the same frame", storage.path, info_topic(base), topic)
                elif rivals := _rivals(storage, image_topic, topic, infos):
                    _log.warning("%s may be the calibration of %s or of %s; check it", topic, base, ", ".join(rivals))
                return topic, info
            first = first or info
        if first and beside and all(_frame_of(storage, name) != frame_id(first) for name in images):
            frames = f"{frame!r}, and {topic} in {frame_id(first)!r}"
            _log.warning("%s is in the frame %s; check that they are of one camera", image_topic, frames)
            return topic, first
    missing = "calibration of its own" if beside else info_topic(image_topic)
    others = f", and {', '.join(infos)} may be another camera's" if infos else ""
    raise InputError(f"{storage.path} has no {missing} for {image_topic}{others}; {cure}")


def _beside(image_topic: str, infos: list[str]) -> list[str]:
    """One under the image's own name comes first, since its neighbours cannot share that."""
    base = _rooted(base_topic(image_topic))
    return [name for place in (f"{base}/camera_info", info_topic(base)) for name in infos if _rooted(name) == place]


def _rivals(storage: Storage, image_topic: str, info: str, infos: list[str]) -> list[str]:
    """Topics that are named as other cameras, and that their place and their frame give the same calibration."""

    def camera(topic: str) -> set[str]:
        return set(re.findall(r"[a-z]+|\d+", base_topic(topic).lower())) - _FORMS

    return [
        name
        for name in image_topics(storage)
        if camera(name) != camera(image_topic)
        and _beside(name, infos)[:1] == [info]
        and _frame_of(storage, name) == _frame_of(storage, image_topic)
    ]


def _frame_of(storage: Storage, topic: str) -> str:
    return next(map(frame_id, readable(storage, topic)), "")


def _rooted(topic: str) -> str:
    return "/" + topic.lstrip("/")
