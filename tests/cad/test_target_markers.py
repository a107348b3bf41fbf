from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from berthsight.cad.target_file import load_target
from berthsight.errors import InputError

BUS = 'shape = "box"\nsize_m = [2, 2, 2]\n'
WING = '[[part]]\nname = "wing"\nshape = "box"\nsize_m = [1, 4, 0.1]\nposition_m = [0, 3.5, 0]\n'
FREE = 'hinge = [{ name = "drive", range_deg = [-90, 90], axis = [0, 1, 0], nodes = "wing" }]\n'
FIXED = 'hinge = [{ angle_deg = 90, axis = [0, 1, 0], nodes = "wing" }]\n'


def marker(table="marker", **changes):
    keys = {"family": '"apriltag_36h11"', "id": 3, "side_m": 0.2, "position_m": [0, 0, 1], "axis": [0, 0, 5]}
    keys |= {"up": [0, 2, 1]} | changes
    return f"[[{table}]]\n" + "".join(f"{key} = {value}\n" for key, value in keys.items() if value is not None)


def loaded(folder, text):
    (folder / "t.toml").write_text(text)
    return load_target(folder / "t.toml")


def test_a_marker_is_placed_with_its_part_and_turned_by_a_fixed_hinge(tmp_path, caplog):
    on_wing = marker("part.marker", family='"aruco_4x4_50"', position_m=[0, 1, 0.05])
    target = loaded(tmp_path, BUS + FIXED + marker() + WING + on_wing)
    on_bus, turned = target.markers
    assert (on_bus.family, on_bus.id, turned.family, target.ports) == ("apriltag_36h11", 3, "aruco_4x4_50", ())
    assert_allclose(on_bus.corners_m, [[-0.1, 0.1, 1], [0.1, 0.1, 1], [0.1, -0.1, 1], [-0.1, -0.1, 1]])
    assert_allclose([turned.position_m, turned.axis, turned.up], [[0.05, 4.5, 0], [1, 0, 0], [0, 1, 0]], atol=1e-12)
    assert not caplog.text


def test_a_markers_lengths_are_metres_whatever_the_unit_of_the_mesh(tmp_path):
    (tmp_path / "plate.obj").write_text("v -50 -50 0\nv 50 -50 0\nv 50 50 0\nv -50 50 0\nf 1 2 3 4\n")
    text = 'mesh = "plate.obj"\nunits = "mm"\n' + marker(side_m=0.048, position_m=[0.01, 0, 0])
    (tag,) = loaded(tmp_path, text).markers
    assert (tag.side_m, tag.position_m.tolist()) == (0.048, [0.01, 0, 0])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (BUS + FREE + WING + marker("part.marker"), "apriltag_36h11 3 is on the free hinge 'drive'"),
        (BUS + FREE + marker(position_m=[0, 4, 0.05]) + WING, "apriltag_36h11 3 is on the free hinge 'drive'"),
        (BUS + marker(family='"tag36h11"'), "no family of markers; use one of .*apriltag_36h11"),
        (BUS + marker(id=587), "from 0 to 586"),
        (BUS + marker() + marker(position_m=[0.5, 0, 1]), "twice"),
        (BUS + marker(side_m=48), "48 m wide"),
        (BUS + marker(side_m=None), "marker.1.side_m"),
        (BUS + marker(up=[0, 0, 1]), "up lies along axis"),
    ],
    ids=lambda value: value[-24:],
)
def test_a_marker_that_cannot_be_is_refused_with_its_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=f"t.toml.*{cause}"):
        loaded(tmp_path, text)


def test_a_marker_off_the_mesh_or_with_no_up_is_warned_of(tmp_path, caplog):
    (tag,) = loaded(tmp_path, BUS + marker(position_m=[0, 0, 3], up=None)).markers
    assert np.array_equal(tag.up, [0, 1, 0])
    assert "is 2 m from the mesh" in caplog.text and "along [0.0, 1.0, 0.0]" in caplog.text


def test_a_file_of_format_3_gives_its_marker():
    (found,) = load_target(Path(__file__).parents[1] / "fixtures" / "target_v3.toml").markers
    assert (found.family, found.id, found.side_m) == ("apriltag_36h11", 7, 0.4)
    assert [each.tolist() for each in (found.position_m, found.axis, found.up)] == [[-1, 0, 0.5], [-1, 0, 0], [0, 1, 0]]
