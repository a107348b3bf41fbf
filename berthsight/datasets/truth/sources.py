"""Finding the track that a user names."""

import os
from dataclasses import replace
from pathlib import Path

from berthsight.datasets.bags.storage import Storage, is_bag
from berthsight.datasets.image_sets.samples import METRES, ImageSet, LabelFormat
from berthsight.datasets.truth.pose_track import PoseTrack
from berthsight.datasets.truth.track_bags import read_bag_track
from berthsight.datasets.truth.track_files import read_track_file
from berthsight.errors import InputError


def load_track(source: str | os.PathLike[str], image_set: ImageSet, told: LabelFormat) -> PoseTrack:
    """A file; a topic or TF frame of the set's own bag; or one of another bag, as `BAG:NAME`."""
    name = os.fspath(source)
    for end in (len(name), *(index for index, letter in enumerate(name) if letter == ":")):
        if end and os.path.exists(name[:end]) and is_bag(bag := Path(name[:end])):
            return _in_metres(read_bag_track(Storage(bag), name[end + 1 :]), told)
    # A topic may be named as a folder is.
    if image_set.bag and not os.path.isfile(name):
        return _in_metres(read_bag_track(Storage(image_set.bag.path), name), told)
    if not os.path.exists(name):
        raise InputError(f"{name} does not exist. If it is a topic, name its bag too, as BAG:{name}")
    return read_track_file(Path(name), told)


def _in_metres(track: PoseTrack, told: LabelFormat) -> PoseTrack:
    """ROS asks for metres, but some drivers publish a laboratory's millimetres as they come."""
    return replace(track, positions_m=track.positions_m * METRES[told.units or "m"])
