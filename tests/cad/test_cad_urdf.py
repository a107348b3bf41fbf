import math

import numpy as np
import pytest
from cad_samples import BOUNDS, exported, gltf, size, threemf, threemf_triangle
from numpy.testing import assert_allclose

from berthsight.cad.target_file import load_target
from berthsight.errors import InputError

CUBE = '<box size="1 1 1"/>'
PANEL = '<box size="2 1 0.1"/>'
LIMIT = '<limit lower="-1" upper="2"/>'


def link(name, shape=CUBE, within=""):
    return f'<link name="{name}"><visual>{within}<geometry>{shape}</geometry></visual></link>'


def joint(child, kind="revolute", within=LIMIT, parent="bus"):
    ends = f'<parent link="{parent}"/><child link="{child}"/>'
    return f'<joint name="{child}_drive" type="{kind}">{ends}{within}</joint>'


def wing(name="wing", kind="revolute", within=LIMIT, parent="bus", shape=PANEL):
    """A panel that runs 2 m along x from a joint at x = 1, which turns about z."""
    placing = '<origin xyz="1 0 0"/><axis xyz="0 0 1"/>'
    return link(name, shape, '<origin xyz="1 0 0"/>') + joint(name, kind, placing + within, parent)


def robot(folder, body, name="a.urdf"):
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    (folder / name).write_text(f'<robot name="craft" xmlns:xacro="http://ros.org/wiki/xacro">{body}</robot>')
    return load_target(folder / name)


@pytest.mark.parametrize(
    ("shape", "extent"),
    [
        ('<box size=" 1 2  3 "/>', [1, 2, 3]),
        ('<cylinder radius="1" length="3"/>', [2, 2, 3]),
        ('<sphere radius="0.5"/>', [1, 1, 1]),
        ('<capsule radius="0.5" length="3"/>', [1, 1, 4]),
    ],
)
def test_each_primitive_is_centred_on_its_link(tmp_path, caplog, shape, extent):
    mesh = robot(tmp_path, link("bus", shape)).mesh
    assert_allclose(mesh.bounds, np.outer([-0.5, 0.5], extent), atol=1e-9)
    assert not caplog.text


@pytest.mark.parametrize("turn", [f'rpy="{math.pi / 2} 0 {math.pi / 2}"', 'quat_xyzw="0.5 0.5 0.5 0.5"'])
def test_origins_roll_then_pitch_then_yaw_about_the_parents_axes(tmp_path, turn):
    body = '<link name="bus"/>' + link("mast", '<box size="1 2 3"/>', '<origin xyz="1 0 0"/>')
    target = robot(tmp_path, body + joint("mast", "fixed", f'<origin xyz="0 0 1" {turn}/>'))
    assert size(target.mesh) == [3, 1, 2] and not target.hinges
    assert_allclose(target.mesh.centre, [0, 1, 1], atol=1e-9)


@pytest.mark.parametrize(
    ("name", "file"),
    [
        ("../meshes/a.stl", "src/craft/meshes/a.stl"),
        ("meshes\\A.STL", "src/craft/meshes/a.stl"),
        ("package://craft/meshes/a.stl", "src/craft/meshes/a.stl"),
        ("package://parts/meshes/a b.stl", "src/parts/meshes/a b.stl"),
        ("package://renamed/meshes/a.stl", "src/craft/meshes/a.stl"),
        ("package://installed/a.stl", "opt/share/installed/a.stl"),
        ("$(find parts)/a.stl", "src/parts/a.stl"),
        ("file://{}/else/a%20b.stl", "else/a b.stl"),
    ],
)
def test_a_mesh_is_found_and_scaled(tmp_path, monkeypatch, name, file):
    monkeypatch.setenv("AMENT_PREFIX_PATH", str(tmp_path / "opt"))
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_bytes(exported("stl"))
    body = link("bus", f'<mesh filename="{name.format(tmp_path)}" scale="2 -1 0.5"/>')
    bounds = np.sort(np.multiply(BOUNDS, (2, -1, 0.5)), axis=0)
    assert_allclose(robot(tmp_path, body, "src/craft/urdf/a.urdf").mesh.bounds, bounds)


PARTS = "<package><name>parts</name></package>"


@pytest.mark.parametrize(
    ("names", "files", "cause"),
    [
        ("package://craft/m/a.stl package://arm/m/a.stl", {}, "put the package arm"),
        ("package://arm/m/a.stl package://leg/m/a.stl", {}, "put the package arm"),
        ("package://arm/m/a.stl", {"craft/package.xml": PARTS}, "put the package arm"),
        ("package://arm/m/a.stl", {"arm/package.xml": ""}, "the package arm, in .* has no such file"),
        ("/home/left/a.stl /home/right/a.stl", {"craft/a.stl": ""}, "cannot be both"),
    ],
)
def test_a_missing_mesh_is_not_replaced_by_another_of_its_name(tmp_path, names, files, cause):
    for name, text in ({"craft/m/a.stl": ""} | files).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(text.encode() or exported("stl"))
    visuals = "".join(f'<visual><geometry><mesh filename="{name}"/></geometry></visual>' for name in names.split())
    with pytest.raises(InputError, match=cause):
        robot(tmp_path, f'<link name="bus">{visuals}</link>', "craft/urdf/a.urdf")


def test_a_package_is_known_by_its_manifest_and_a_guess_at_one_is_warned_of(tmp_path, caplog):
    for folder, warned in (("src/repository/parts-main", False), ("src/craft", True)):
        (tmp_path / folder).mkdir(parents=True, exist_ok=True)
        (tmp_path / folder / "a.stl").write_bytes(exported("stl"))
        (tmp_path / "src/repository/parts-main/package.xml").write_text("" if warned else PARTS)
        mesh = robot(tmp_path, link("bus", '<mesh filename="package://parts/a.stl"/>'), "src/craft/a.urdf").mesh
        assert np.allclose(mesh.bounds, BOUNDS) and ("the package parts is not found" in caplog.text) == warned


def test_as_in_rviz_a_3mf_has_no_unit_of_its_own_and_a_gltf_is_stood_up(tmp_path, caplog):
    (tmp_path / "a.3mf").write_bytes(threemf(threemf_triangle(), '<item objectid="1"/>', "centimeter"))
    for scale, warned in ((0.01, False), (2, True)):
        mesh = robot(tmp_path, link("bus", f'<mesh filename="a.3mf" scale="{scale}"/>')).mesh
        assert size(mesh) == [scale, scale, 0] and ("not its own unit" in caplog.text) == warned
    (tmp_path / "a.gltf").write_text(gltf())
    assert robot(tmp_path, link("bus", '<mesh filename="a.gltf"/>')).mesh.bounds[1].tolist() == [1, 0, 1]
    assert "turned from y up to z up" in caplog.text


def test_a_material_is_found_by_name_or_missed_with_a_warning(tmp_path, caplog):
    body = link("bus", within='<material name="foil"/>')
    defined = '<material name="foil"><color rgba="0.8 0.5 0.1 1"/></material>'
    assert_allclose(robot(tmp_path, body + defined).mesh.colours[0], [0.8, 0.5, 0.1])
    again = link("bus", within=defined.replace("0.8", "0.2"))
    assert_allclose(robot(tmp_path, again + defined).mesh.colours[0], [0.8, 0.5, 0.1])
    assert_allclose(robot(tmp_path, body).mesh.colours, 0.6)
    assert "the material of 'bus' cannot be read ('foil' is missing)" in caplog.text


@pytest.mark.parametrize(
    ("kind", "limit", "angles"),
    [
        ("revolute", LIMIT, (-1, 2, 0)),
        ("revolute", '<limit lower="0.5" upper="2"/>', (0.5, 2, 0.5)),
        ("revolute", '<limit lower="-1e16" upper="1e16"/>', (-math.pi, math.pi, 0)),
        ("continuous", '<limit effort="1"/>', (-math.pi, math.pi, 0)),
    ],
)
def test_a_turning_joint_is_a_free_hinge(tmp_path, caplog, kind, limit, angles):
    placing = f'<origin xyz="0 1 0" rpy="0 0 {math.pi / 2}"/><axis xyz="2 0 0"/>'
    body = link("bus") + link("wing", PANEL, '<origin xyz="1 0 0"/>') + joint("wing", kind, placing + limit)
    target = robot(tmp_path, body + '<link name="wheel"/>' + joint("wheel"))
    (hinge,) = target.hinges
    assert hinge.name == "wing_drive" and not caplog.text
    assert (hinge.low_rad, hinge.high_rad, hinge.angle_rad) == pytest.approx(angles)
    (leaf,) = hinge.leaves
    assert_allclose([leaf.axis, leaf.point_m], [[0, 1, 0], [0, 1, 0]], atol=1e-9)
    # The corner at (-0.5, 3, 0.05) turns about y.
    height = target.mesh.vertices[target.mesh.faces[leaf.faces]][..., 2].max()
    assert height == pytest.approx(0.5 * math.sin(angles[2]) + 0.05 * math.cos(angles[2]))


def test_a_mimic_shares_its_leaders_angle(tmp_path):
    mimic = f'<mimic joint="wing_drive" multiplier="-1" offset="{math.pi / 2}"/>'
    target = robot(tmp_path, link("bus") + wing() + wing("twin", within=mimic))
    (hinge,) = target.hinges
    assert_allclose([leaf.axis for leaf in hinge.leaves], [[0, 0, 1], [0, 0, -1]], atol=1e-9)
    assert_allclose(target.mesh.bounds[1], [3, 2, 0.5])


@pytest.mark.parametrize(
    ("leader", "kind", "parent", "ratio", "reach"),
    [
        ("revolute", "revolute", "bus", 2, (2, 5)),
        ("revolute", "revolute", "wing", -2, None),
        ("revolute", "revolute", "bus", 0, None),
        ("prismatic", "continuous", "bus", -1, (-1, 0.5)),
        ("revolute", "prismatic", "bus", 2, None),
    ],
)
def test_a_mimic_of_any_kind_rests_at_its_multiple_of_the_leader_plus_its_offset(
    tmp_path, leader, kind, parent, ratio, reach
):
    follows = f'<mimic joint="wing_drive" multiplier="{ratio}" offset="1"/>{LIMIT}'
    body = link("bus") + wing(kind=leader, within='<limit lower="0.5" upper="2"/>')
    target = robot(tmp_path, body + wing("twin", kind, follows, parent, '<box size="0.002 0.002 9"/>'))
    amount, base = 0.5 * ratio + 1, np.exp(0.5j) if parent == "wing" else 1
    place = (parent == "wing") + base * (2 if kind == "prismatic" else 1 + np.exp(1j * amount))
    top = [place.real, place.imag, 4.5 + amount * (kind == "prismatic")]
    assert_allclose(target.mesh.vertices[target.mesh.vertices[:, 2].argmax()], top, atol=0.002)
    ranges = {hinge.name: (hinge.low_rad, hinge.high_rad) for hinge in target.hinges}
    assert ranges.get("twin_drive") == (reach and pytest.approx(reach))


@pytest.mark.parametrize(
    ("body", "free", "length", "said"),
    [
        (wing() + wing("tip", parent="wing"), 1, 4.5, "a joint on a free hinge: 'tip_drive'"),
        (wing(kind="prismatic"), 0, 3.5, "a prismatic joint, which cannot be free: 'wing_drive'"),
        (wing(kind="floating"), 0, 3.5, "a floating joint"),
        (wing(within='<limit lower="0" upper="0"/>'), 0, 3.5, "its limits leave no range: 'wing_drive'"),
        (wing("flap", shape=CUBE.replace("1", ".2")) + "".join(map(wing, "abcdef")), 6, 3.5, "be free: 'flap_drive'"),
        ('<link name="world"/>' + joint("bus", parent="world") + wing(), 1, 3.5, "carries the bus: 'bus_drive'"),
        (wing().replace("visual", "collision"), 0, 1, "collision geometry with no visual: 'wing'"),
        (wing().replace("visual", "Visual"), 0, 1, "<Visual> in a <link> is not URDF"),
        (wing().replace("<origin xyz", "<origin pos", 1), 1, 2.5, "pos in a <origin> is not URDF"),
        (wing(shape=PANEL + '<box size="9 9 9"/>'), 1, 3.5, "a visual's second shape: 'wing'"),
        (wing(shape="<torus/>"), 0, 1, "a <torus>, which is not a shape of URDF: 'wing'"),
    ],
    ids=[
        "nested",
        "prismatic",
        "floating",
        "locked",
        "seven",
        "world",
        "collision",
        "tag",
        "attribute",
        "two",
        "shape",
    ],
)
def test_what_is_held_or_left_out_is_named(tmp_path, caplog, body, free, length, said):
    target = robot(tmp_path, link("bus") + body)
    assert (len(target.hinges), size(target.mesh)[0]) == (free, length)
    assert said in caplog.text


def test_a_target_file_may_fix_drop_or_repeat_a_robots_joints(tmp_path):
    robot(tmp_path, link("bus") + wing())

    def target(text):
        (tmp_path / "a.toml").write_text(f'mesh = "a.urdf"\n{text}')
        return load_target(tmp_path / "a.toml")

    fixed = target('[[hinge]]\nnodes = "wing"\naxis = [0, 0, 1]\npoint_m = [1, 0, 0]\nangle_deg = 90')
    assert not fixed.hinges and size(fixed.mesh) == [2, 2.5, 1]
    assert not target('leave_out = "wing"').hinges
    first, second = target('[[part]]\nmesh = "a.urdf"\nscale = 2\nposition_m = [0, 0, 3]').hinges
    assert (first.name, second.name) == ("wing_drive", "wing_drive_2")
    assert_allclose(second.leaves[0].point_m, [2, 0, 3])


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ('<xacro:include filename="b.xacro"/>' + link("bus"), "xacro template; expand it first: xacro a.urdf >"),
        ("<gazebo/><xacro:wing/><gazebo><xacro:plugin/></gazebo>" + link("bus"), "has <xacro:wing> at line 1"),
        ('<x:wing xmlns:x="http://wiki.ros.org/xacro"/>' + link("bus"), "has <xacro:wing>"),
        ("".join(f'<link name="{number}"/>' for number in range(2001)), "more than 2,000 links, the limit"),
        (link("bus", '<box size="${side} 1 1"/>'), "xacro template"),
        (link("bus", '<mesh filename="package://parts/gone.stl"/>'), "gone.stl' is missing; put the package parts"),
        (link("bus", '<mesh filename="a.urdf"/>'), "as a mesh, and it is a robot"),
        (link("bus", '<box size="1,1,1"/>'), "the size of <box> is '1,1,1'; it needs 3 numbers"),
        (link("bus", '<cylinder radius="1"/>'), "the length of <cylinder>"),
        (link("bus") + link("wing"), "the roots are: 'bus', 'wing'"),
        (link("bus") + link("bus"), "needs a name of its own"),
        (link("bus") + joint("wing"), "one of those is not a link"),
        (link("bus") + wing(kind="ball"), "of the type 'ball'"),
        (link("bus") + wing("a", parent="b") + wing("b", parent="a"), "'a', 'b' form a loop"),
        (link("bus") + wing().replace("0 0 1", "0 0 0"), "axis of the joint 'wing_drive' is zero"),
        ("<!-- <xacro:macro/> -->", "it has no <link>"),
    ],
    ids=lambda value: value[:16],
)
def test_a_bad_robot_is_refused_with_its_cause(tmp_path, body, cause):
    with pytest.raises(InputError, match=cause):
        robot(tmp_path, body)
