"""Target files with free hinges."""

import math
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial import KDTree

from berthsight import InputError
from berthsight.cad.target_file import load_target
from berthsight.geometry.hinges import Linkage

FIXTURE = Path(__file__).parents[1] / "fixtures" / "target_v2.toml"
BOXES = """
part = [
    { name = "bus", shape = "box", size_m = [1, 1, 1] },
    { name = "wing", shape = "box", size_m = [1, 1, 1], position_m = [0, 1, 0], port = [PORT] },
]
"""
FREE = 'name = "a", axis = [0, 1, 0], range_deg = [-90, 90]'


def _loaded(tmp_path, text):
    (tmp_path / "target.toml").write_text(text)
    return load_target(tmp_path / "target.toml")


def test_a_target_of_format_two_has_its_hinges_in_the_body_frame():
    target = load_target(FIXTURE)
    tips, door = target.hinges
    assert (tips.name, tips.is_endless, [len(leaf.faces) for leaf in tips.leaves]) == ("tips", True, [12, 12])
    assert (door.name, door.low_rad, door.angle_rad) == ("door", 0, math.pi / 2)
    assert np.allclose([door.leaves[0].axis, door.leaves[0].point_m], [[0, 1, 0], [0.5, 0, 0.5]])
    shut = Linkage(target.mesh, target.hinges).mesh_at(np.zeros(2)).with_faces(door.leaves[0].faces)
    assert np.allclose(shut.bounds, [[-0.5, -0.5, 0.49], [0.5, 0.5, 0.51]])


def test_the_mesh_at_an_angle_is_the_one_that_angle_deg_gives(tmp_path):
    text = FIXTURE.read_text().replace("range_deg = [-180, 180]", "angle_deg = 35")
    fixed = _loaded(tmp_path, text.replace("range_deg = [0, 120], angle_deg = 90", "angle_deg = 10"))
    target = load_target(FIXTURE)
    turned = Linkage(target.mesh, target.hinges).mesh_at(np.radians([35, 10]))
    assert fixed.hinges == ()
    assert KDTree(fixed.mesh.vertices).query(turned.vertices)[0].max() < 1e-9
    assert np.allclose(turned.face_normals, turned.with_faces(slice(None)).face_normals)
    assert np.linalg.norm(turned.vertices - turned.centre, axis=1).max() <= turned.radius + 1e-9


def test_a_leaf_that_touches_the_bus_leaves_the_bus_whole_as_it_turns(tmp_path):
    target = _loaded(tmp_path, f'hinge = [{{ {FREE}, nodes = "wing" }}]' + BOXES.replace("PORT", ""))
    linkage = Linkage(target.mesh, target.hinges)
    bus = linkage.mesh_at(np.array([0.7])).with_faces(linkage.face_parts == 0)
    assert np.array_equal(abs(bus.vertices), np.full((8, 3), 0.5))


@pytest.mark.parametrize(
    ("hinges", "message"),
    [
        ("{ axis = [0, 1, 0], range_deg = [0, 90] }", "needs a name"),
        ("{ axis = [0, 1, 0] }", "give angle_deg to fix"),
        ('{ name = "a", axis = [0, 1, 0], range_deg = [90, 0] }', "lowest angle and then a higher"),
        (f"{{ {FREE}, angle_deg = 100 }}", "within range_deg, -90 to 90"),
        (f"{{ {FREE} }}", "no bus"),
        (f"{{ {FREE}, boxes_m = [[[5, 5, 5], [6, 6, 6]]] }}", r"no face lies wholly inside.*\[0.5, 1.5, 0.5\]"),
        (f'{{ {FREE}, nodes = "wing" }}, {{ {FREE}, nodes = "w*" }}', "take the same faces"),
    ],
)
def test_a_hinge_that_cannot_be_is_refused_with_its_cure(tmp_path, hinges, message):
    with pytest.raises(InputError, match=message):
        _loaded(tmp_path, f"hinge = [{hinges}]" + BOXES.replace("PORT", ""))


def test_a_port_on_a_free_part_is_refused_by_name(tmp_path):
    port = '{ name = "tip", position_m = [0, 0.5, 0], axis = [0, 1, 0] }'
    with pytest.raises(InputError, match="port 'tip' is on the free hinge 'a'"):
        _loaded(tmp_path, f'hinge = [{{ {FREE}, nodes = "wing" }}]' + BOXES.replace("PORT", port))


def test_hinges_of_one_name_must_agree_and_seven_are_too_many(tmp_path):
    with pytest.raises(InputError, match="'tips' are one drive"):
        _loaded(tmp_path, FIXTURE.read_text().replace("[-180, 180]", "[-90, 90]", 1))
    part = '[[part]]\nshape = "box"\nsize_m = [1, 1, 1]\n'
    seven = "".join(part + f'hinge = [{{ name = "h{n}", axis = [0, 1, 0], range_deg = [0, 9] }}]\n' for n in range(7))
    with pytest.raises(InputError, match="7 free hinges"):
        _loaded(tmp_path, part + seven)
