"""All the geometry of a glTF, OBJ, PLY, STL, 3MF or 3DS file is in the mesh, or is named in a warning."""

import io
import json
import struct
import zipfile

import numpy as np
import pytest
from cad_samples import TRIANGLE, area, exported, gltf, loaded, png, size, threemf, threemf_triangle
from numpy.testing import assert_allclose

from berthsight.cad.target_file import load_target
from berthsight.errors import InputError

BUS = {"name": "bus", "mesh": 0}
WING = {"name": "wing", "mesh": 0, "translation": [0, 0, 5]}
HIDDEN = {"extensions": {"KHR_node_visibility": {"visible": False}}}
OBJ = "v 0 0 0\nv 1 0 0\nv 0 1 0\nv 0 0 5\no bus\nf 1 2 3\no wing\n"


def primitive(**keys):
    return {"primitives": [{"attributes": {"POSITION": 0}} | keys]}


def test_a_gltf_skin_follows_its_joints_and_not_its_own_node(tmp_path):
    joints, weights = np.array([[0, 1, 0, 0]] * 3, "<u2"), np.array([[1, 0, 0, 0], [0, 1, 0, 0], [1, 1, 0, 0]], "<f4")
    unbind = np.array([np.eye(4), np.eye(4)], "<f4")
    unbind[1, 3, 0] = -1
    header = json.loads(gltf((TRIANGLE, joints, weights, unbind.reshape(2, 16))))
    header["accessors"][1]["normalized"], header["accessors"][3]["type"] = False, "MAT4"
    header["meshes"] = [primitive(attributes={"POSITION": 0, "JOINTS_0": 1, "WEIGHTS_0": 2})]
    header["skins"] = [{"joints": [1, 2], "inverseBindMatrices": 3}]
    header["nodes"] = [
        {"mesh": 0, "skin": 0, "translation": [50, 0, 0]},
        {"translation": [0, 0, 1], "children": [2]},
        {"translation": [3, 0, 0]},
    ]
    assert_allclose(loaded(tmp_path, "a.gltf", json.dumps(header)).vertices, [[0, 0, 1], [1, 1, 1], [3, 0, 1]])


@pytest.mark.parametrize(("node", "length"), [({}, 1.5), ({"weights": [2, 1]}, 3), ({"weights": [0, 0]}, 1)])
def test_gltf_morph_targets_take_the_nodes_weights_or_else_the_meshs(tmp_path, node, length):
    mesh = primitive(targets=[{"POSITION": 0}, {"POSITION": 1}]) | {"weights": [0.5, 1]}
    header = json.loads(gltf(meshes=[mesh], nodes=[BUS | node]))
    header["accessors"].append({"componentType": 5126, "count": 3, "type": "VEC3"})
    assert size(loaded(tmp_path, "a.gltf", json.dumps(header))) == [length, length, 0]


@pytest.mark.parametrize(
    ("tables", "said"),
    [
        ({"nodes": [BUS, HIDDEN | {"children": [2]}, WING]}, "hidden in the file: 'wing'"),
        ({"nodes": [BUS, WING | {"scale": [0, 0, 0]}]}, "scaled to nothing: 'wing'"),
        ({"nodes": [BUS, WING], "scenes": [{"nodes": [0]}, {"nodes": [1]}]}, "not placed in the file's scene: 'wing'"),
        ({"meshes": [primitive(), primitive() | {"name": "wing"}]}, "not placed in the file's scene: 'wing'"),
        ({"nodes": [BUS, WING | {"mesh": 1}], "meshes": [primitive(), primitive(mode=1)]}, "no surface: 'wing'"),
        ({"nodes": [BUS, WING | {"mesh": 1}], "meshes": [primitive(), primitive(attributes={})]}, "positions: 'wing'"),
        ({"nodes": [BUS, {"name": "wing", "externalAsset": 0}]}, "not followed: 'wing'"),
        ({"extensionsRequired": ["ACME_nurbs", "KHR_lights_punctual"]}, "requires 'ACME_nurbs', which"),
    ],
    ids=["hidden", "zero", "scene", "mesh", "lines", "empty", "link", "extension"],
)
def test_what_a_gltf_leaves_out_is_named(tmp_path, caplog, tables, said):
    assert size(loaded(tmp_path, "a.gltf", gltf(**tables))) == [1, 1, 0]
    assert said in caplog.text


@pytest.mark.parametrize(
    "tables",
    [
        {},
        {"materials": [{"pbrMetallicRoughness": {"baseColorFactor": "red"}}]},
        {"materials": [{"pbrMetallicRoughness": {"baseColorTexture": {"index": 7}}}], "textures": []},
        {"materials": [{"alphaMode": "BLEND", "pbrMetallicRoughness": {"baseColorFactor": [0.6, 0.6, 0.6, 0]}}]},
    ],
    ids=["missing", "malformed", "texture", "transparent"],
)
def test_a_gltf_part_outlives_its_material(tmp_path, caplog, tables):
    mesh = primitive(material=0, attributes={"POSITION": 0, "TEXCOORD_0": 1})
    text = gltf((TRIANGLE, TRIANGLE[:, :2].copy()), meshes=[mesh], nodes=[BUS], **tables)
    assert_allclose(loaded(tmp_path, "a.gltf", text).colours, [[0.6] * 3])
    assert "'bus'" in caplog.text


def test_a_gltfs_broken_lights_and_animations_cost_nothing(tmp_path, caplog):
    lamp = {"rotation": [0, 0, 0, 0], "extensions": {"KHR_lights_punctual": {"light": 9}}}
    text = gltf(nodes=[BUS, lamp, HIDDEN], animations=[{"samplers": [{"input": 99}]}])
    assert area(loaded(tmp_path, "a.gltf", text)) == 0.5 and not caplog.text


def test_a_file_that_is_all_hidden_is_read_and_one_that_places_nothing_is_refused(tmp_path, caplog):
    assert area(loaded(tmp_path, "a.gltf", gltf(nodes=[BUS | HIDDEN]))) == 0.5
    assert "every surface in it is marked as hidden" in caplog.text
    with pytest.raises(InputError, match="all that it holds is left out, as not placed"):
        loaded(tmp_path, "a.gltf", gltf(nodes=[]))


def test_a_target_file_may_leave_out_what_is_hidden_already(tmp_path):
    (tmp_path / "a.gltf").write_text(gltf(nodes=[BUS, WING | HIDDEN]))
    assert area(loaded(tmp_path, "a.toml", 'mesh = "a.gltf"\nleave_out = ["wing"]')) == 0.5


def test_units_that_override_a_files_own_say_what_they_change(tmp_path, caplog):
    loaded(tmp_path, "a.gltf", gltf(), units="m")
    loaded(tmp_path, "a.stl", exported("stl"), scale=0.5)
    assert "its unit" not in caplog.text
    loaded(tmp_path, "a.3mf", threemf(threemf_triangle(), '<item objectid="1"/>', "foot"), units="m")
    assert (
        "file gives its unit as 0.3048 m; --units m makes that 1 m, so it is 1 m across and not 0.3048" in caplog.text
    )
    loaded(tmp_path, "a.toml", 'mesh = "a.stl"\nunits = "cm"', scale=2)
    assert "a.toml gives its unit as 0.01 m; --scale makes that 2 m, so it is 6 m across and not 0.03" in caplog.text


@pytest.mark.parametrize(
    ("lines", "said"),
    [
        ("l 1 4", "no surface: 'wing'"),
        ("cstype bspline\ndeg 1 1\nsurf 0 1 0 1 1 2 3 4\nend", "free-form surface (export it as polygons): 'wing'"),
        ("call dish.obj", "not followed: 'dish.obj'"),
        ("face 1 2 4", "1 of its lines are not OBJ and are passed over, from line 8"),
    ],
)
def test_what_an_obj_leaves_out_is_named(tmp_path, caplog, lines, said):
    assert size(loaded(tmp_path, "a.obj", OBJ + lines)) == [1, 1, 0]
    assert said in caplog.text and len(caplog.records) == 1


@pytest.mark.parametrize("face", ["F 1 2 4", "fo 1 2 4", "usemtl skin\nvt 0 0\nf 1/9 2/9 4/9"])
def test_an_objs_unusual_faces_are_kept(tmp_path, face):
    (tmp_path / "a.mtl").write_text("newmtl skin\nmap_Kd a.png")
    (tmp_path / "a.png").write_bytes(png())
    assert size(loaded(tmp_path, "a.obj", f"mtllib a.mtl\n{OBJ}{face}")) == [1, 1, 5]


def ply(elements, rows, comments=""):
    axes = "".join(f"property float {axis}\n" for axis in "xyz")
    vertices = "0 0 0\n1 0 0\n0 1 0\n1 1 0\n0 0 2\n"
    return f"ply\nformat ascii 1.0\n{comments}element vertex 5\n{axes}{elements}end_header\n{vertices}{rows}"


FACES = "element face {}\nproperty list uchar int vertex_indices\n"


def test_a_plys_strips_are_read_and_its_edges_named(tmp_path, caplog):
    elements = FACES.format(1) + "element tristrips 1\nproperty list int int vertex_indices\n"
    elements += "element edge 1\nproperty int vertex1\nproperty int vertex2\n"
    assert area(loaded(tmp_path, "a.ply", ply(elements, "3 0 2 4\n8 0 1 2 3 -1 0 1 4\n3 4\n"))) == pytest.approx(3)
    assert "no surface: 'edge'" in caplog.text


def test_a_ply_may_have_several_textures_or_half_a_colour(tmp_path, caplog):
    (tmp_path / "b.png").write_bytes(png())
    elements = FACES.format(2) + "property list uchar float texcoord\nproperty int texnumber\n"
    rows = "3 0 1 2 6 0 0 1 0 0 1 0\n3 0 1 4 6 0 0 1 0 0 1 1\n"
    mesh = loaded(tmp_path, "a.ply", ply(elements, rows, "comment TextureFile a.png\ncomment TextureFile b.png\n"))
    assert mesh.face_texture.tolist() == [-1, 0]
    assert area(loaded(tmp_path, "a.ply", ply(FACES.format(1) + "property uchar red\n", "3 0 1 2 255"))) == 0.5
    assert "'green' is missing" in caplog.text


def test_faces_past_a_binary_headers_count_are_read_or_warned_of(tmp_path, caplog):
    stl = exported("stl")
    assert len(loaded(tmp_path, "a.stl", stl[:80] + struct.pack("<I", 5) + stl[84:]).faces) == 12
    assert "counts 5 faces; the 350 bytes after them are read as faces too" in caplog.text
    loaded(tmp_path, "a.stl", stl + stl)
    assert "the 684 bytes after them are not whole faces" in caplog.text
    loaded(tmp_path, "a.ply", exported("ply").replace(b"face 12", b"face 10"))
    assert "26 bytes follow the rows" in caplog.text


@pytest.mark.parametrize("end", ["\n", " "])
def test_a_text_stl_keeps_solids_that_share_a_name_or_lack_an_end_and_facets_of_four_corners(tmp_path, end):
    def solid(z, corners):
        vertices = [f"VERTEX {x} {y} {z}" for x, y in [(0, 0), (1, 0), (1, 1), (0, 1)][:corners]]
        return ["solid vertex finder", "facet normal 0 0 1", "outer loop", *vertices, "endloop", "endfacet"]

    lines = [*solid(0, 3), "endsolid" + "\n" * (end == " "), *solid(1, 4), *solid(2, 3), "endsolid vertex finder"]
    assert area(loaded(tmp_path, "a.stl", end.join(lines))) == pytest.approx(2)


def threemf_wing(attributes="", within=""):
    wing = threemf_triangle().replace('id="1" name="fin"', f'id="2" name="wing" {attributes}')
    return wing.replace('z="0.0"', 'z="5"').replace("</mesh>", f"{within}</mesh>")


BOTH = '<item objectid="1"/><item objectid="2"/>'


@pytest.mark.parametrize(
    ("wing", "build", "depth", "said"),
    [
        (threemf_wing(), '<item objectid="1"/>', 0, "not placed in the file's scene: 'wing'"),
        (threemf_wing('type="support"'), BOTH, 0, "supports for printing: 'wing'"),
        (threemf_wing(within="<b:beamlattice/>"), BOTH, 5, "<beamlattice>, which is not read"),
        ('<object id="2" name="wing"><b:booleanshape objectid="1"/></object>', BOTH, 0, "triangles): 'wing'"),
        (threemf_wing('pid="9"'), BOTH, 5, "material of 'wing' cannot be read (the resource 9 is missing)"),
        ('<multiproperties id="9"/>' + threemf_wing('pid="9"'), BOTH, 5, "material of 'wing' cannot be read"),
    ],
    ids=["unbuilt", "support", "lattice", "boolean", "missing", "layers"],
)
def test_what_a_3mf_leaves_out_is_named(tmp_path, caplog, wing, build, depth, said):
    content = threemf(threemf_triangle() + wing, build, attributes='xmlns:b="urn:beams" requiredextensions="b"')
    assert size(loaded(tmp_path, "a.3mf", content)) == [1, 1, depth]
    assert said in caplog.text and "requires 'urn:beams'" in caplog.text


def test_a_slicers_negative_volume_is_named(tmp_path, caplog):
    content = io.BytesIO(threemf(threemf_triangle(), '<item objectid="1"/>'))
    with zipfile.ZipFile(content, "a") as archive:
        archive.writestr("Metadata/model_settings.config", '<config><part id="1" subtype="negative_part"/></config>')
    loaded(tmp_path, "a.3mf", content.getvalue())
    assert "'negative_part' is read as solid" in caplog.text


def test_a_concave_polygon_too_large_to_cut_up_is_refused(tmp_path):
    angles = np.arange(2400) * np.pi / 1200
    star = [f"v {r * np.cos(a)} {r * np.sin(a)} 0" for a, r in zip(angles, [1, 0.5] * 1200, strict=True)]
    with pytest.raises(InputError, match="concave polygon of 2,400 corners"):
        loaded(tmp_path, "a.obj", "\n".join([*star, "f " + " ".join(map(str, range(1, 2401)))]))


def test_a_3mfs_other_parts_have_their_own_unit(tmp_path, caplog):
    production = 'xmlns:p="http://schemas.microsoft.com/3dmanufacturing/production/2015/06" requiredextensions="p"'
    other = f'<model unit="foot"><resources>{threemf_triangle()}</resources></model>'
    content = threemf("", '<item objectid="1" p:path="/3D/other.model"/>', attributes=production, other=other)
    assert size(loaded(tmp_path, "a.3mf", content)) == [0.305, 0.305, 0] and not caplog.text


def test_a_3ds_leaves_out_hidden_objects_and_its_others_answer_to_their_names(tmp_path, caplog):
    pytest.importorskip("assimp_py")

    def chunk(kind, *bodies):
        return struct.pack("<HI", kind, 6 + len(b"".join(bodies))) + b"".join(bodies)

    def part(name, z, *flags):
        vertices = chunk(0x4110, struct.pack("<H", 3), (TRIANGLE + np.float32([0, 0, z])).tobytes())
        return chunk(
            0x4000, name + b"\0", *flags, chunk(0x4100, vertices, chunk(0x4120, struct.pack("<5H", 1, 0, 1, 2, 0)))
        )

    lamp = chunk(0x4000, b"lamp\0", chunk(0x4600, bytes(12)))
    parts = lamp, part(b"bus", 0), part(b"guard", 9, chunk(0x4010)), part(b"wing", 2)
    assert size(loaded(tmp_path, "a.3ds", chunk(0x4D4D, chunk(0x3D3D, *parts)))) == [1, 1, 2]
    assert [record.getMessage().partition(": ")[2] for record in caplog.records] == [
        "left out, as hidden in the file: 'guard'"
    ]
    (tmp_path / "a.toml").write_text('mesh = "a.3ds"\nleave_out = "wing"')
    assert size(load_target(tmp_path / "a.toml").mesh) == [1, 1, 0]
