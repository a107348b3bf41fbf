"""Reading motion capture's tracks, and the poses between their samples."""

from pathlib import Path

import numpy as np
import pytest
from bags import BagWriter
from laboratory import write_message
from scipy.spatial.transform import Rotation, Slerp

from berthsight.datasets.image_sets.samples import ImageSet, LabelFormat
from berthsight.datasets.truth.pose_track import PoseTrack
from berthsight.datasets.truth.sources import load_track
from berthsight.errors import InputError

TURNS = Rotation.from_rotvec([[0.1, 0.2, 0.3], [0.5, -0.4, 1.2], [2.0, 1.0, 2.0]])
ROWS = np.column_stack((1.7e9 + np.array([0, 0.5, 1]), [[1, 2, 3], [1.5, 2, 3], [2, 2.5, 3]], TURNS.as_quat()))


def loaded(source, **told):
    return load_track(source, ImageSet(Path(), "unlabelled", (), (1, 1)), LabelFormat(**told))


def is_the_track(track):
    turns, places = track.at(ROWS[:, 0])
    same = np.allclose(places, ROWS[:, 1:4]) and (turns * TURNS.inv()).magnitude().max() < 1e-6
    return same and track.times_s == pytest.approx(ROWS[:, 0], abs=1e-6, rel=0)


def text_of(header, delimiter=",", columns=range(8), factors=1, rows=ROWS):
    return "\n".join([header, *(delimiter.join(f"{cell:.9f}" for cell in row[columns]) for row in rows * factors)])


NANOSECONDS, SCALAR_FIRST = np.array([1e9, *[1] * 7]), [0, 1, 2, 3, 7, 4, 5, 6]
ROSTOPIC = ["%time", "field.header.stamp", *(f"field.pose.position.{axis}" for axis in "xyz")]
FILES = {
    "tum": text_of("# ground truth\n# timestamp tx ty tz qx qy qz qw", " "),
    "bare and backwards": text_of("", " ", rows=ROWS[::-1]),
    "a spreadsheet's": text_of(
        "Time (s);X (mm);Y (mm);Z (mm);QW;QX;QY;QZ", ";", SCALAR_FIRST, [1, 1e3, 1e3, 1e3, 1, 1, 1, 1]
    ).replace(".", ","),
    "euroc": text_of(
        "#timestamp [ns],p_RS_R_x [m],p_RS_R_y [m],p_RS_R_z [m],q_RS_w [],q_RS_x [],q_RS_y [],q_RS_z []",
        *(",", SCALAR_FIRST, NANOSECONDS),
    ),
    "rostopic": text_of(
        ",".join([*ROSTOPIC, *(f"field.pose.orientation.{axis}" for axis in "xyzw")]),
        *(",", [1, *range(8)], NANOSECONDS),
    ),
    "with hidden rows": text_of("time,x,y,z,qx,qy,qz,qw") + "\n1700000002,,,,,,,\n1700000003,0,0,0,0,0,0,0",
}


@pytest.mark.parametrize("kind", FILES)
def test_each_kind_of_file_gives_the_same_track(tmp_path, kind):
    (tmp_path / "track.txt").write_text(FILES[kind])
    assert is_the_track(loaded(tmp_path / "track.txt"))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("hello", "is not a track"),
        (text_of("t,x,y,z,q0,q1,q2,q3"), "--quaternion-order"),
        (text_of("frame,x,y,z,qx,qy,qz,qw"), "the time needs a column"),
        (text_of("", " ", [0, 4, 5, 6, 7, 1, 2, 3]), "has length"),
        (text_of("", " ", factors=[0, *[1] * 7]), "3 poses at only 1 times"),
        (FILES["tum"] + "\n1700000002 1 2 x 0 0 0 1", "line 6: under `tz`"),
        (text_of("", " ").replace("1.000000000", "one", 1), "line 2: under `tx`"),
    ],
)
def test_a_faulty_file_is_refused_with_its_cause(tmp_path, text, cause):
    (tmp_path / "track.txt").write_text(text)
    with pytest.raises(InputError, match=cause):
        loaded(tmp_path / "track.txt")


def test_poses_between_samples_are_scipys_whatever_the_quaternions_signs():
    times_s = 1.7e9 + np.array([0.1, 0.6, 0.9])
    turns, places = PoseTrack.of("", ROWS * [[1] * 8, [1] * 4 + [-1] * 4, [1] * 8]).at(times_s)
    assert (turns * Slerp(ROWS[:, 0], TURNS)(times_s).inv()).magnitude().max() < 1e-9
    assert places[0] == pytest.approx([1.1, 2, 3])


def test_a_track_covers_neither_its_gaps_nor_what_is_past_its_ends():
    times_s = np.delete(np.arange(30) / 10, [5, *range(10, 20)])
    track = PoseTrack.of("", np.column_stack((times_s, np.tile(ROWS[0, 1:], (len(times_s), 1)))))
    assert track.covers(np.array([-0.01, 0, 0.5, 0.9, 1.5, 2, 2.91])).tolist() == [0, 1, 1, 1, 0, 1, 0]


@pytest.mark.parametrize("storage", ["ros1", "mcap"])
def test_each_kind_of_message_gives_the_same_track(tmp_path, storage):
    arm = Rotation.from_rotvec([0, 0, 1.0])
    with BagWriter(tmp_path, storage) as bag:
        write_message(bag, "/tf_static", "TFMessage", 5.0, [1, 0, 0, *arm.as_quat()], "room", "table")
        for time_s, *row in ROWS:
            for kind in ("PoseStamped", "TransformStamped", "Odometry"):
                write_message(bag, f"/{kind}", kind, time_s, row)
            on_table = arm.inv().apply(np.subtract(row[:3], [1, 0, 0])), arm.inv() * Rotation.from_quat(row[3:])
            write_message(bag, "/tf", "TFMessage", time_s, [*on_table[0], *on_table[1].as_quat()], "table")
    for name in ("/PoseStamped", "TransformStamped", "/Odometry", "body", "/tf:body"):
        assert is_the_track(loaded(f"{bag.path}:{name}")), name
    assert loaded(f"{bag.path}:body", units="mm").positions_m == pytest.approx(np.array(ROWS)[:, 1:4] / 1000)
    with pytest.raises(InputError, match=r"/Odometry.*TF frames are (table, body|body, table)"):
        loaded(f"{bag.path}:/tf")
