import json
import struct
import sys

import numpy as np
import pytest
import trimesh
from cad_samples import (
    BOUNDS,
    TRIANGLE,
    area,
    data_uri,
    exported,
    gltf,
    loaded,
    png,
    step_assembly,
    step_cylinder,
    texel_at_first_face,
    threemf,
    threemf_triangle,
)
from numpy.testing import assert_allclose

from berthsight.cad.formats.reader import read_cad
from berthsight.cad.target_file import load_target
from berthsight.errors import InputError

KINDS = ["stl", "stl_ascii", "obj", "ply", "ply_ascii", "glb", "dae", "3mf"]


@pytest.mark.parametrize("kind", KINDS)
def test_each_format_gives_the_box_in_its_own_frame_and_units(tmp_path, kind):
    name = f"my böx.{kind[:3].upper()}"
    mesh = loaded(tmp_path, name, exported(kind))
    assert_allclose(mesh.bounds, np.array(BOUNDS) * (0.001 if kind == "3mf" else 1))
    assert (len(mesh.vertices), len(mesh.faces)) == (8, 12)
    assert_allclose(loaded(tmp_path, name, exported(kind), units="in").bounds, np.array(BOUNDS) * 0.0254)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("share", [0, 0.1, 0.6, 0.93])
def test_a_cut_or_empty_file_is_refused_by_name(tmp_path, kind, share):
    content = exported(kind)
    with pytest.raises(InputError, match=f"cut.{kind[:3]}.*(cut short|empty)"):
        loaded(tmp_path, f"cut.{kind[:3]}", content[: int(share * len(content))].rstrip(b"0123456789 \n"))


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.obj", "v 0 0 0\nv 0 0 0\nv 0 0 0\nf 1 2 3", "decodes to zeros"),
        ("a.obj", "v 1 0 0\nv 2 0 0\nv 3 0 0\nf 1 2 3", "none of its faces has any area"),
        ("a.obj", "v 1 0 0\nv 0 nan 0\nv 0 0 1\nf 1 2 3", "NaN"),
        ("a.obj", "v 1 0 0\nv 0 1 0\nv 0 0 1\nf 1 2 4", "not among its 3"),
        ("a.obj", "v 1e200 0 0\nv 0 1 0\nv 0 0 1\nf 1 2 3", "too far out"),
        ("a.obj", "v 1 0 0\nv 0 1 0", "empty of faces"),
        ("a.ply", exported("ply_ascii").decode().replace("face 12", "face 11"), "more numbers than its header"),
        ("a.stl", b"\0" * 84, "empty of faces"),
        ("a.glb", "version https://git-lfs.github.com/spec/v1", "git lfs pull"),
        ("a.glb", "<html>Not found</html>", "not a GLB"),
        ("a.sldprt", "x", "export it as GLB or STEP"),
        ("a.step", step_cylinder("$")[:900], "cut short"),
        ("a.gltf", gltf(accessors=[{"componentType": 5126, "count": 3, "type": "VEC3"}]), "decodes to zeros"),
        ("a.gltf", gltf(accessors=[{"componentType": 5126, "count": 10**9, "type": "VEC3"}]), "more than 5,000,000"),
        ("a.gltf", gltf(nodes=[{"mesh": 0, "scale": ["n/a", 1, 1]}]), "the scale of the node '' needs 3 numbers"),
        ("a.stl", exported("stl_ascii")[5:] + exported("stl_ascii"), "facets before its first 'solid'"),
        ("a.gltf", gltf(buffers=[{"uri": "a.bin"}]), "a.bin, which is missing"),
        ("a.gltf", gltf(nodes=[{"mesh": 0, "children": [0]}], scenes=[{"nodes": [0]}]), "nests more than"),
        ("a.gltf", gltf(nodes=[{"children": [n + 1] * 10} for n in range(12)] + [{"mesh": 0}]), "100,000 parts"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_mesh_is_refused_with_its_cause(tmp_path, name, content, cause):
    with pytest.raises(InputError, match=f"{name}.*{cause}"):
        loaded(tmp_path, name, content)


def test_a_missing_mesh_and_a_folder_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"gone\.stl does not exist"):
        load_target(tmp_path / "gone.stl")
    with pytest.raises(InputError, match="is a folder"):
        load_target(tmp_path)


def test_a_binary_stl_may_begin_with_solid_and_end_with_padding(tmp_path):
    assert_allclose(loaded(tmp_path, "a.stl", b"solid" + exported("stl")[5:] + b"\0\0").bounds, BOUNDS)


@pytest.mark.parametrize("kind", ["stl_ascii", "obj", "ply_ascii"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_text_meshes_are_read_as_windows_saves_them(tmp_path, kind, encoding):
    text = exported(kind).decode().replace("\n", "\r\n")
    assert_allclose(loaded(tmp_path, f"a.{kind[:3]}", text.encode(encoding)).bounds, BOUNDS)


def test_obj_relative_indices_count_from_the_vertices_so_far(tmp_path):
    text = "v 0 0 0\nv 1 0 0\nv 0 1 0\nf -3 -2 -1\nv 0 0 5\nv\t2,5 0 5\nv 0 2 5\nf -3//1 -2//1 -1//1"
    assert area(loaded(tmp_path, "a.obj", text)) == pytest.approx(0.5 + 2.5)


@pytest.mark.parametrize("first", range(6))
def test_a_concave_polygon_keeps_its_notch(tmp_path, first):
    corners = np.roll([(0, 0), (3, 0), (3, 1), (1, 1), (1, 3), (0, 3)], first, axis=0)
    text = "".join(f"v {x} {y} 1\n" for x, y in corners) + "f 1 2 3 4 5 6"
    assert area(loaded(tmp_path, "a.obj", text)) == pytest.approx(5)


def test_obj_materials_are_found_from_another_machines_paths_and_missed_with_a_warning(tmp_path, caplog):
    text = "mtllib My Parts.mtl\nv 0 0 0\nv 1 0 0\nv 0 1 0\nv 0 0 1\nvt 0.5 0.9\n"
    text += "usemtl skin\nf 1/1 2/1 3/1\nusemtl dark\nf 1 2 4"
    assert_allclose(loaded(tmp_path, "a.obj", text).colours, 0.6)
    assert "My Parts.mtl cannot be read (it is missing)" in caplog.text
    (tmp_path / "my parts.mtl").write_text(
        "newmtl skin\nKd 0 0 0\nmap_Kd -bm 1 C:\\art\\SKIN.png\nnewmtl dark\nKd .1 .2 .3"
    )
    assert not loaded(tmp_path, "a.obj", text).textures
    assert "SKIN.png cannot be read (it is missing)" in caplog.text
    (tmp_path / "skin.png").write_bytes(png())
    mesh = loaded(tmp_path, "a.obj", text)
    assert_allclose(mesh.colours, [[1, 1, 1], [0.1, 0.2, 0.3]])
    assert texel_at_first_face(mesh) == [255, 0, 0]


def test_a_texture_is_found_beside_its_material_file_and_an_undefined_material_is_warned_of(tmp_path, caplog):
    (tmp_path / "looks").mkdir()
    (tmp_path / "looks" / "a.mtl").write_text("newmtl skin\nmap_Kd skin.png")
    (tmp_path / "looks" / "skin.png").write_bytes(png())
    text = "mtllib looks/a.mtl\nv 0 0 0\nv 1 0 0\nv 0 1 0\nv 0 0 1\nvt 0.5 0.9\nusemtl skin\nf 1/1 2/1 3/1\n"
    assert texel_at_first_face(loaded(tmp_path, "a.obj", text)) == [255, 0, 0] and not caplog.text
    loaded(tmp_path, "a.obj", text + "usemtl foil\nf 1 2 4")
    assert "no material file defines 'foil'" in caplog.text


@pytest.mark.parametrize("kind", ["face", "vertex"])
def test_ply_colours_become_linear(tmp_path, kind):
    box = trimesh.creation.box()
    setattr(box.visual, f"{kind}_colors", (255, 188, 0, 255))
    assert_allclose(loaded(tmp_path, "a.ply", box.export(file_type="ply")).colours[0], [1, 0.503, 0], atol=1e-3)


@pytest.mark.parametrize(("order", "name"), [("<", "little"), (">", "big")])
def test_a_binary_ply_may_mix_coloured_quads_and_triangles(tmp_path, order, name):
    header = f"ply\nformat binary_{name}_endian 1.0\nelement vertex 5\n"
    header += "".join(f"property float32 {axis}\n" for axis in "xyz")
    header += "element face 3\nproperty list uchar int vertex_indices\n"
    header += "".join(f"property uchar {colour}\n" for colour in ("red", "green", "blue")) + "end_header\n"
    body = struct.pack(f"{order}15f", 0, 0, 0, 2, 0, 0, 2, 2, 0, 0, 2, 0, 0, 0, 1)
    body += struct.pack(f"{order}B3i3BB4i3BB3i3B", 3, 0, 1, 4, 0, 0, 255, 4, 0, 1, 2, 3, 255, 0, 0, 3, 0, 3, 4, 0, 0, 0)
    mesh = loaded(tmp_path, "a.ply", header.encode() + body)
    assert_allclose(trimesh.triangles.area(mesh.vertices[mesh.faces]) @ mesh.colours, [4, 0, 1])


def test_a_ply_takes_the_texture_that_it_names(tmp_path):
    (tmp_path / "my skin.png").write_bytes(png())
    text = "ply\nformat ascii 1.0\ncomment TextureFile my skin.png\nelement vertex 3\n"
    text += "".join(f"property float {name}\n" for name in ("x", "y", "z", "texture_u", "texture_v"))
    text += "element face 1\nproperty list uchar int vertex_indices\nend_header\n"
    text += "".join(f"{x} {y} {z} 0.5 0.9\n" for x, y, z in TRIANGLE) + "3 0 1 2"
    assert texel_at_first_face(loaded(tmp_path, "a.ply", text)) == [255, 0, 0]


def test_gltf_instances_take_their_nodes_transforms(tmp_path):
    nodes = [
        {"translation": [0, 0, 2], "rotation": [0, 0, 0.5**0.5, 0.5**0.5], "children": [1]},
        {"mesh": 0, "scale": [3, 1, 1]},
        {"mesh": 0, "extensions": {"EXT_mesh_gpu_instancing": {"attributes": {"TRANSLATION": 0}}}},
    ]
    mesh = loaded(tmp_path, "a.gltf", gltf(nodes=nodes))
    assert len(mesh.faces) == 4
    assert_allclose(mesh.bounds, [[-1, 0, 0], [2, 3, 2]], atol=1e-12)


def test_gltf_textures_take_quantised_coordinates_a_transform_and_a_factor(tmp_path):
    picture = {"index": 0, "extensions": {"KHR_texture_transform": {"offset": [0, 0.5], "scale": [1, 2]}}}
    text = gltf(
        (TRIANGLE, np.full((3, 2), 65535 // 8, dtype="<u2")),
        meshes=[{"primitives": [{"attributes": {"POSITION": 0, "TEXCOORD_0": 1}, "material": 0, "mode": 6}]}],
        materials=[{"pbrMetallicRoughness": {"baseColorFactor": [0.5, 0.25, 0.002, 1], "baseColorTexture": picture}}],
        textures=[{"source": 0}],
        images=[{"uri": data_uri(png())}],
    )
    mesh = loaded(tmp_path, "a.gltf", text)
    assert_allclose(mesh.corner_uv[0, 0], [0.125, 0.75], atol=1e-4)
    assert_allclose(mesh.colours[0], [0.5, 0.25, 0.002])
    assert texel_at_first_face(mesh) == [0, 0, 255]


def test_gltf_may_write_its_integers_with_a_point(tmp_path):
    text = json.dumps(json.loads(gltf(), parse_int=float))
    assert area(loaded(tmp_path, "a.gltf", text)) == 0.5


def test_an_instances_rotation_is_decoded_from_meshopts_quaternion_filter(tmp_path):
    meshoptimizer = pytest.importorskip("meshoptimizer")
    # 60 degrees about z: the three least components times root 2, then the index of the greatest in the low bits.
    filtered = np.array([[0, 0, round(32767 * 0.5 * 2**0.5), 32767]], "<i2")
    packed = bytes(meshoptimizer.encode_vertex_buffer(filtered.view("<f4"), 1, 8))
    view = {"buffer": 1, "byteLength": len(packed), "byteStride": 8, "count": 1, "mode": "ATTRIBUTES"}
    header = json.loads(gltf())
    header["buffers"].append({"uri": data_uri(packed)})
    header["bufferViews"].append({"extensions": {"EXT_meshopt_compression": view | {"filter": "QUATERNION"}}})
    header["accessors"].append({"bufferView": 1, "componentType": 5122, "count": 1, "type": "VEC4", "normalized": True})
    header["nodes"][0]["extensions"] = {"EXT_mesh_gpu_instancing": {"attributes": {"ROTATION": 1}}}
    assert_allclose(loaded(tmp_path, "a.gltf", json.dumps(header)).bounds[:, 0], [-(0.75**0.5), 0.5], atol=1e-3)


def test_draco_is_decoded(tmp_path):
    content = trimesh.creation.box(bounds=BOUNDS).export(file_type="glb", extension_draco=True)
    assert b"KHR_draco" in content
    assert_allclose(loaded(tmp_path, "a.glb", content).bounds, BOUNDS, atol=1e-3)


def test_collada_takes_its_unit_instances_and_colour_and_keeps_its_axes(tmp_path):
    text = """<COLLADA xmlns="http://www.collada.org/2005/11/COLLADASchema" version="1.4.1">
    <asset><unit name="inch" meter="0.0254"/><up_axis>Z_UP</up_axis></asset>
    <library_effects><effect id="e"><profile_COMMON><technique sid="t"><lambert><diffuse><color>.1 .2 .3 1</color>
    </diffuse></lambert></technique></profile_COMMON></effect></library_effects>
    <library_materials><material id="m"><instance_effect url="#e"/></material></library_materials>
    <library_geometries><geometry id="g"><mesh><source id="s">
    <float_array id="a" count="12">0 0 0 10 0 0 10 10 0 0 10 0</float_array><technique_common>
    <accessor source="#a" count="4" stride="3"><param name="X"/><param name="Y"/><param name="Z"/></accessor>
    </technique_common></source><vertices id="v"><input semantic="POSITION" source="#s"/></vertices>
    <polylist count="1" material="k"><input semantic="VERTEX" source="#v" offset="0"/><vcount>4</vcount><p>0 1 2 3</p>
    </polylist></mesh></geometry></library_geometries>
    <library_nodes><node id="n" name="panel"><instance_geometry url="#g"><bind_material><technique_common>
    <instance_material symbol="k" target="#m"/></technique_common></bind_material></instance_geometry></node>
    </library_nodes><library_visual_scenes><visual_scene id="w"><node id="low"><instance_node url="#n"/></node>
    <node id="high"><translate>0 0 100</translate><instance_node url="#n"/></node></visual_scene>
    </library_visual_scenes><scene><instance_visual_scene url="#w"/></scene></COLLADA>"""
    mesh = loaded(tmp_path, "a.dae", text)
    assert_allclose(mesh.bounds, [[0, 0, 0], [0.254, 0.254, 2.54]])
    assert_allclose(mesh.colours, [[0.1, 0.2, 0.3]] * 4)
    assert [piece.names for piece in read_cad(tmp_path / "a.dae").pieces] == [("low", "panel"), ("high", "panel")]
    with pytest.raises(InputError, match="geometry 'lost' is missing"):
        loaded(tmp_path, "a.dae", text.replace('url="#g"', 'url="#lost"'))


def test_3mf_takes_its_unit_components_and_colours(tmp_path):
    resources = '<basematerials id="5"><base displaycolor="#000000"/><base displaycolor="#FFBC00FF"/></basematerials>'
    resources += threemf_triangle('pid="5" p1="1"') + '<object id="2"><components><component objectid="1"/>'
    resources += '<component objectid="1" transform="0 1 0 -1 0 0 0 0 1 0 0 4"/></components></object>'
    mesh = loaded(tmp_path, "a.3mf", threemf(resources, '<item objectid="2"/>', "foot"))
    assert_allclose(mesh.bounds / 0.3048, [[-1, 0, 0], [1, 1, 4]])
    assert_allclose(mesh.colours, [[1, 0.503, 0]] * 2, atol=1e-3)


def test_3mf_takes_its_textures(tmp_path):
    resources = '<texture2d id="4" path="/3D/t.png"/><texture2dgroup id="5" texid="4"><tex2coord u=".5" v=".9"/>'
    resources += "</texture2dgroup>" + threemf_triangle('pid="5" p1="0"')
    assert texel_at_first_face(loaded(tmp_path, "a.3mf", threemf(resources, '<item objectid="1"/>'))) == [255, 0, 0]


@pytest.mark.parametrize(("prefix", "metres"), [(".MILLI.", 0.001), (".CENTI.", 0.01)])
def test_step_is_meshed_finely_in_its_own_frame_and_units(tmp_path, prefix, metres):
    pytest.importorskip("cascadio")
    mesh = loaded(tmp_path, "a.stp", step_cylinder(prefix))
    assert_allclose(mesh.bounds / metres, [[-100, -100, 0], [100, 100, 300]], atol=0.3)
    assert area(mesh) / metres**2 == pytest.approx(2 * np.pi * 100 * 300, rel=0.002)
    assert loaded(tmp_path, "a.stp", step_cylinder(prefix), units="in").bounds[1, 2] == pytest.approx(300 * 0.0254)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_step_assembly_places_names_and_colours_its_instances(tmp_path, caplog, encoding):
    pytest.importorskip("cascadio")
    mesh = loaded(tmp_path, "a.step", step_assembly().encode(encoding))
    assert_allclose(mesh.bounds, [[-1, -1, -1], [6, 3, 3]], atol=0.003)
    assert_allclose(mesh.colours[0], [1, 0.214, 0], atol=1e-3)
    assert [piece.names[-1] for piece in read_cad(tmp_path / "a.step").pieces] == ["mast", "boom"] and not caplog.text


def test_a_step_face_that_cannot_be_read_is_warned_of_and_standard_output_stays_clean(tmp_path, caplog, capfd):
    pytest.importorskip("cascadio")
    text = step_cylinder(".MILLI.")
    loaded(tmp_path, "a.step", text.replace("(#16));", "(#16,#50)); #50=ADVANCED_FACE('',(#30),#999,.T.);"))
    assert "a.step: it may have lost faces or parts (ERR StepReaderData : Unresolved Reference" in caplog.text
    with pytest.raises(InputError, match=r"no surface that OpenCASCADE can read .*Unresolved Reference"):
        loaded(tmp_path, "a.step", text.replace("#45=CIRCLE('',#46,100.);", ""))
    assert not capfd.readouterr().out


@pytest.mark.parametrize(
    ("library", "name", "content", "cure"),
    [
        ("cascadio", "a.step", step_cylinder("$"), r"berthsight\[step\].*export it as GLB"),
        ("assimp_py", "a.3ds", b"MM\6\0\0\0", r"berthsight\[3ds\].*assimp export"),
        (
            "meshoptimizer",
            "a.gltf",
            gltf(bufferViews=[{"extensions": {"EXT_meshopt_compression": {"buffer": 0}}}]),
            r"berthsight\[meshopt\].*gltf-transform",
        ),
    ],
    ids=["step", "3ds", "meshopt"],
)
def test_a_missing_extra_names_its_install_command_and_a_conversion(
    tmp_path, monkeypatch, library, name, content, cure
):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(InputError, match=cure):
        loaded(tmp_path, name, content)


@pytest.mark.parametrize(
    "name",
    [
        *("Rosetta.stl", "astrobee_dock.dae", "cassini.glb", "chandra.glb", "grace.glb", "hubble.glb", "iss.glb"),
        *("landsat8.glb", "sentinel6.glb", "ssl1300.glb", "tess.glb"),
    ],
)
def test_published_meshes_have_the_faces_and_bounds_that_trimesh_finds(data, name):
    if name.endswith(".dae"):
        pytest.importorskip("collada")
    pieces = read_cad(data / "cad" / name).pieces
    expected = trimesh.load_scene(data / "cad" / name, process=False, skip_materials=True)
    points = np.concatenate([piece.mesh.vertices for piece in pieces])
    assert sum(len(piece.mesh.faces) for piece in pieces) == len(expected.triangles)
    assert_allclose([points.min(axis=0), points.max(axis=0)], expected.bounds, atol=1e-4 * expected.scale)


def test_the_meshopt_hubble_is_as_long_as_the_real_one(data):
    pytest.importorskip("meshoptimizer")
    mesh = load_target(data / "cad" / "hubble_A_meshopt.glb", units="in").mesh
    assert np.ptp(mesh.bounds, axis=0).max() == pytest.approx(13.2, abs=0.3)
    assert mesh.textures and np.abs(mesh.corner_uv).max() < 10


def test_the_3ds_skylab_is_as_long_as_the_real_one_with_its_ferry(data):
    pytest.importorskip("assimp_py")
    assert np.ptp(load_target(data / "cad" / "skylab.3ds").mesh.bounds, axis=0).max() == pytest.approx(36, abs=2)
