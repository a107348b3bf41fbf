import codecs
from pathlib import Path

import numpy as np
import pytest
import trimesh
from numpy.testing import assert_allclose

from berthsight.cad.target_file import load_target
from berthsight.errors import InputError
from berthsight.geometry.camera import Camera
from berthsight.geometry.pose import Pose
from berthsight.rendering.multisample import inverse_depths
from berthsight.training.telescope import telescope

FIXTURE = Path(__file__).parents[1] / "fixtures" / "target_v1.toml"
BOX = 'shape = "box"\nsize_m = [1, 2, 3]\n'
PORT = '[[port]]\nname = "a"\nposition_m = [0, 0, 1]\naxis = [0, 0, 1]\n'


def written(folder, text):
    (folder / "t.toml").write_text(text)
    return folder / "t.toml"


def bounds_of(mesh, albedo):
    points = mesh.vertices[mesh.faces[np.isclose(mesh.colours[:, 0], albedo)]].reshape(-1, 3)
    return [points.min(axis=0), points.max(axis=0)]


def test_a_version_1_target_file_keeps_its_meaning():
    target = load_target(FIXTURE)
    assert target.name == "fixture"
    # The cover is left out, and the wing's tip swings from (3, 0, 1) down to (0, 0, -2).
    assert_allclose(bounds_of(target.mesh, 0.6), [[-1, -0.5, -2], [1, 0.5, 1]], atol=1e-12)
    # A quarter turn about x and then about z takes x to y, y to z and z to x.
    assert_allclose(bounds_of(target.mesh, 0.1), [[1.8, -0.5, -0.1], [2.2, 0.5, 0.1]], atol=1e-12)
    assert_allclose(bounds_of(target.mesh, 0.9), [[1.8, 0.5, -0.2], [2.2, 1.5, 0.2]], atol=1e-12)
    assert_allclose(bounds_of(target.mesh, 0.8), [[-0.5, -0.5, -1.5], [0.5, 0.5, -0.5]], atol=1e-12)
    assert_allclose(bounds_of(target.mesh, 0.7), [[-0.1, -1.05, 0], [0.1, -0.95, 0.9]], atol=1e-12)
    aft, grapple = target.ports
    assert_allclose([aft.position_m, aft.axis, aft.up], [[-1, 0, 0], [-1, 0, 0], [0, 0, 1]], atol=1e-12)
    assert_allclose([grapple.position_m, grapple.axis, grapple.up], [[2, 1.5, 0], [0, 1, 0], [1, 0, 0]], atol=1e-12)
    roll, half_turn = target.ignored_symmetries
    assert (roll.order, half_turn.order) == (0, 2)
    assert_allclose([roll.axis, roll.point_m, half_turn.point_m], [[-1, 0, 0], [-1, 0, 0], [1, 0, 0]])


def test_a_hinge_that_names_a_nested_part_turns_its_port_with_it(tmp_path):
    hinge = "hinge = [{ nodes = 'a*', axis = [0, 1, 0], angle_deg = 90 }]\n"
    arm = f"[[part]]\nname = 'arm'\n{BOX}" + PORT.replace("[[port]]", "[[part.port]]").replace('"a"', '"b"')
    fixed, turned = load_target(written(tmp_path, hinge + PORT + arm)).ports
    assert_allclose([fixed.position_m, fixed.axis], [[0, 0, 1]] * 2)
    assert_allclose([turned.position_m, turned.axis], [[1, 0, 0]] * 2, atol=1e-12)


@pytest.mark.parametrize(
    ("keys", "volume"),
    [
        (BOX, 6),
        ('shape = "cylinder"\nradius_m = 2\nlength_m = 3', np.pi * 12),
        ('shape = "cylinder"\nradius_m = 2\ninner_radius_m = 1\nlength_m = 3\naxis = [0, 0, -1]', np.pi * 9),
        ('shape = "cone"\nradius_m = 2\nlength_m = 3', np.pi * 4),
        ('shape = "cone"\nradius_m = 2\ntop_radius_m = 1\nlength_m = 3', np.pi * 7),
        ('shape = "sphere"\nradius_m = 3', np.pi * 36),
    ],
)
def test_primitives_are_closed_and_have_the_volume_of_their_formula(tmp_path, keys, volume):
    mesh = load_target(written(tmp_path, keys)).mesh
    solid = trimesh.Trimesh(mesh.vertices, mesh.faces)
    assert solid.is_watertight
    assert solid.volume == pytest.approx(volume, rel=0.01)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "is empty"),
        ("name = ", "not valid TOML"),
        ('mesh = "C:\\Users\\probe.stl"', "single quotes"),
        ("name =\u00a0'x'", "no-break spaces"),
        (f"albedo = 0.2\n[[part]]\n{BOX}", "albedo belongs beside"),
        (f"[[part]]\n{BOX}[part.hinge]\nangle_deg = 1", r"\[\[part.hinge\]\]"),
        (f"[[part]]\n[[part.part]]\n{BOX}colour = 1", "part.1.part.1.colour: no such key; the keys are name"),
        ('name = "x"', "nothing to see"),
        ("format_version = 4\nnew_key = 1", "format 4.*upgrade"),
        ('[[part]]\nshape = "sphere"\nradius = 1', "part.1.radius: no such key; did you mean radius_m"),
        ('shape = "sphere"\nradius_m = nan', "radius_m"),
        ('shape = "cylinder"\nradius_m = 1', "needs length_m"),
        (BOX + "radius_m = 1", "radius_m does not apply to a box"),
        (BOX + "skip = true", "leaves out every part"),
        ('mesh = "gone.stl"', "gone.stl, which does not exist"),
        (BOX + PORT + "up = [0, 0, -1]", "port.1: up lies along axis"),
        (BOX + PORT.replace("axis = [0, 0, 1]", "axis = [0, 0, 0]"), "no direction"),
        (BOX + PORT.replace("[[port]]", "[port]"), "two brackets"),
        (BOX + PORT + PORT, "two ports named 'a'"),
        (BOX + PORT + '[[symmetry]]\nport = "b"\norder = 0', "the ports are: a"),
        (BOX + "[[symmetry]]\naxis = [0, 0, 1]\norder = 1", "2 or more"),
        (f"mesh = '{FIXTURE.with_suffix('.obj')}'\nleave_out = 'wng'", "no node named 'wng'.*'wing_left'"),
        ("part = " + "[{ part = " * 100 + "[]" + "}]" * 100, "nests more than"),
        ("a = " + "[" * 5000, "nests more than"),
    ],
    ids=lambda value: value[:24],
)
def test_a_bad_target_file_is_refused_with_its_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=f"t.toml.*{cause}"):
        load_target(written(tmp_path, text))


@pytest.mark.parametrize(("mark", "encoding"), [(codecs.BOM_UTF8, "utf-8"), (b"", "utf-16"), (b"", "cp1252")])
def test_a_target_file_is_read_as_windows_saves_it(tmp_path, mark, encoding):
    (tmp_path / "t.TOML").write_bytes(mark + f'name = "Étoile"\n{BOX}'.replace("\n", "\r\n").encode(encoding))
    assert load_target(tmp_path / "t.TOML").name == "Étoile"


def test_flags_override_the_units_of_a_target_files_meshes_but_not_its_metres():
    target = load_target(FIXTURE, units="in")
    assert bounds_of(target.mesh, 0.6)[0][0] == pytest.approx(-2.54)
    assert_allclose(target.ports[0].position_m, [-1, 0, 0])


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ({"units": "mm", "scale": 2}, "not both"),
        ({"scale": 0}, "above zero"),
        ({"scale": float("nan")}, "above zero"),
        ({"units": "furlong"}, "unknown units"),
        ({"units": "mm"}, "names no mesh file"),
    ],
)
def test_bad_units_are_refused(tmp_path, flags, cause):
    with pytest.raises(InputError, match=cause):
        load_target(written(tmp_path, BOX), **flags)


def test_an_implausible_size_a_far_origin_and_a_stray_port_are_warned_of(tmp_path, caplog):
    load_target(FIXTURE)
    assert not caplog.text
    load_target(FIXTURE.with_suffix(".obj"))
    assert "900 m across" in caplog.text and "pass --units mm (0.9 m)" in caplog.text
    load_target(written(tmp_path, f"{PORT}[[part]]\n{BOX}position_m = [100, 0, 0]"))
    assert "position_m = [-100, 0, 0]" in caplog.text and "the port 'a' is 100 m" in caplog.text


@pytest.mark.parametrize("gap_m", [0.3, 1.0])
def test_a_camera_at_the_telescopes_port_sees_relief_with_no_half_turn_symmetry(gap_m):
    target = telescope()
    (port,) = target.ports
    rotation = np.array([np.cross(port.up, port.axis), -port.up, -port.axis])
    pose = Pose(rotation, np.array([0, 0, gap_m]) - rotation @ port.position_m)
    depths = 1 / inverse_depths(target.mesh, Camera.centred(160, 120, 175), pose)
    assert depths.min() >= gap_m - 1e-6
    assert (np.abs(depths - depths[::-1, ::-1]) > 0.02).mean() > 0.1
