"""How far each part of a mesh may be from the craft as built."""

from pathlib import Path

import numpy as np
import pytest

from berthsight.cad.target_file import load_target
from berthsight.errors import InputError

FIXTURES = Path(__file__).parents[1] / "fixtures"
BOX = 'shape = "box"\nsize_m = [1, 2, 3]\n'


def target_of(folder, text, **flags):
    (folder / "t.toml").write_text(text)
    return load_target(folder / "t.toml", **flags)


def boxes_by_tolerance(target):
    assert (target.tolerances_m.dtype, target.tolerances_m.shape) == (np.float32, (len(target.mesh.faces),))
    return {
        round(float(value), 6): target.mesh.with_faces(target.tolerances_m == value).bounds.round(2).tolist()
        for value in np.unique(target.tolerances_m)
    }


def test_a_part_has_its_own_tolerance_or_its_parents():
    target = load_target(FIXTURES / "target_v3.toml")
    assert boxes_by_tolerance(target) == {
        0.05: [[-1, -1, -1], [1, 1, 1]],
        0.01: [[1, -1, -1], [2, 1, 1]],
        0.1: [[-0.5, 2, -0.05], [0.5, 4, 0.05]],
        0: [[-0.5, 4.5, -0.05], [0.5, 5.5, 0.05]],
    }
    assert sorted(target.tolerances_m[target.hinges[0].leaves[0].faces]) == pytest.approx([0] * 12 + [0.1] * 12)


def test_parts_of_different_tolerance_share_no_vertex_and_those_of_one_are_welded():
    apart, alike = (load_target(FIXTURES / "target_v3.toml", tolerance_m=metres) for metres in (None, 0.01))
    assert (len(apart.mesh.vertices), len(alike.mesh.vertices)) == (32, 28)


def test_the_flag_replaces_the_targets_own_and_parts_keep_theirs():
    boxes = boxes_by_tolerance(load_target(FIXTURES / "target_v3.toml", tolerance_m=0.03))
    assert (sorted(boxes), boxes[0.03]) == ([0, 0.01, 0.03, 0.1], [[-1, -1, -1], [1, 1, 1]])


@pytest.mark.parametrize("metres", [0, 0.02])
def test_a_bare_mesh_takes_the_flag_in_metres_whatever_its_unit(metres):
    assert list(boxes_by_tolerance(load_target(FIXTURES / "target_v1.obj", "mm", tolerance_m=metres))) == [metres]


def test_none_stated_is_not_exact():
    assert load_target(FIXTURES / "target_v2.toml").tolerances_m is None


def test_parts_that_state_none_take_the_largest_stated(tmp_path):
    parts = (f"[[part]]\n{BOX}position_m = [{x}, 0, 0]\ntolerance_m = {t}\n" for x, t in ((2, 0.04), (4, 0.01)))
    assert boxes_by_tolerance(target_of(tmp_path, BOX + "".join(parts)))[0.04] == [[-0.5, -1, -1.5], [2.5, 1, 1.5]]


def test_each_face_of_a_simplified_mesh_keeps_its_parts_tolerance(tmp_path):
    ball = '[[part]]\nshape = "sphere"\nradius_m = 1\nsides = 240\nposition_m = [{}, 0, 0]\ntolerance_m = {}\n'
    target = target_of(tmp_path, ball.format(-1, 0.01) + ball.format(1, 0.03))
    assert len(target.mesh.faces) < 50_000
    assert boxes_by_tolerance(target) == {0.01: [[-2, -1, -1], [0, 1, 1]], 0.03: [[0, -1, -1], [2, 1, 1]]}


@pytest.mark.parametrize(
    ("text", "flag", "cause"),
    [
        ("tolerance_m = -0.02", None, "t.toml: tolerance_m: it is -0.02; give one standard deviation in metres"),
        ("tolerance_m = nan", None, "t.toml: tolerance_m: .*finite"),
        ('tolerance_m = "2 cm"', None, "t.toml: tolerance_m: .*number"),
        ("tolerance = 0.02", None, "did you mean tolerance_m"),
        ("tolerance_m = 1e6", None, "t.toml: tolerance_m is 1e.06 m, .* it is in metres"),
        (f"[[part]]\n{BOX}tolerance_m = 20", None, "part.1.tolerance_m is 20 m, .* most 0.187 m.* 20 mm give 0.02"),
        ("", 5, "--tolerance is 5 m, .* for 5 mm give 0.005"),
        ("", 1e300, "--tolerance is 1e.300 m"),
        ("", -1, "--tolerance: it is -1"),
        ("", float("nan"), "--tolerance: it is nan"),
        ("", float("inf"), "--tolerance: it is inf"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_tolerance_that_cannot_be_is_refused_with_its_cure(tmp_path, text, flag, cause):
    with pytest.raises(InputError, match=cause):
        target_of(tmp_path, BOX + text, tolerance_m=flag)
