import numpy as np
import pytest
from cad_samples import area, loaded, png, size, texel_at_first_face
from numpy.testing import assert_allclose

from berthsight.cad.formats.reader import read_cad
from berthsight.errors import InputError

SQUARE = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0)]
VERTEX = '<input semantic="VERTEX" source="#v" offset="0"/>'
QUAD = f'<polylist count="1" material="k">{VERTEX}<vcount>4</vcount><p>0 1 2 3</p></polylist>'
DRAW = '<instance_geometry url="#g"/>'
BOUND = """<instance_geometry url="#g"><bind_material><technique_common><instance_material symbol="k" target="#m"/>
</technique_common></bind_material></instance_geometry>"""


def source(name, rows, params="XYZ"):
    params = "".join(f'<param name="{each}"/>' if each != "_" else "<param/>" for each in params)
    return f"""<source id="{name}"><float_array>{" ".join(map(str, np.ravel(rows)))}</float_array><technique_common>
    <accessor count="{len(rows)}" stride="{np.size(rows[0])}">{params}</accessor></technique_common></source>"""


def geometry(faces=QUAD, points=SQUARE, name="g", params="XYZ"):
    """Every geometry's source has the same id, as some exporters write them."""
    vertices = '<vertices id="v"><input semantic="POSITION" source="#s"/></vertices>'
    mesh = f"<mesh>{source('s', points, params)}{vertices}{faces}</mesh>"
    return f'<library_geometries><geometry id="{name}">{mesh}</geometry></library_geometries>'


def collada(nodes=f"<node>{DRAW}</node>", libraries="", geometries=None, asset=""):
    return f"""<?xml version="1.0" encoding="utf-8"?>
    <COLLADA xmlns="http://www.collada.org/2008/03/COLLADASchema" version="1.5.0"><asset>{asset}</asset>{libraries}
    {geometry() if geometries is None else geometries}
    <library_visual_scenes><visual_scene id="w">{nodes}</visual_scene></library_visual_scenes>
    <scene><instance_visual_scene url="#w"/></scene></COLLADA>"""


def material(diffuse, parameters=""):
    return f"""<library_materials><material id="m"><instance_effect url="#e"/></material></library_materials>
    <library_effects><effect id="e"><profile_COMMON>{parameters}<technique><phong><diffuse>{diffuse}</diffuse></phong>
    </technique></profile_COMMON></effect></library_effects>"""


def skin(base="g"):
    """Two corners follow `arm`, which was bound 1 along x; the others stay with the bind shape, 2 along z."""
    unbind = np.eye(4)
    unbind[0, 3] = -1
    return f"""<library_controllers><controller id="rig"><skin source="#{base}">
    <bind_shape_matrix>1 0 0 0 0 1 0 0 0 0 1 2 0 0 0 1</bind_shape_matrix>
    <source id="j"><Name_array>arm</Name_array></source>{source("b", [unbind], "T")}{source("u", [1], "W")}
    <joints><input semantic="JOINT" source="#j"/><input semantic="INV_BIND_MATRIX" source="#b"/></joints>
    <vertex_weights><input semantic="JOINT" source="#j" offset="0"/><input semantic="WEIGHT" source="#u" offset="1"/>
    <vcount>1 1 1 1</vcount><v>-1 0 0 0 0 0 -1 0</v></vertex_weights></skin></controller></library_controllers>"""


def morph(method):
    return f"""<library_controllers><controller id="blend"><morph source="#g" method="{method}">
    <source id="t"><IDREF_array>long</IDREF_array></source>{source("x", [0.5], "W")}<targets>
    <input semantic="MORPH_TARGET" source="#t"/><input semantic="MORPH_WEIGHT" source="#x"/></targets></morph>
    </controller></library_controllers>{geometry(points=np.multiply(SQUARE, (5, 1, 1)), name="long")}"""


RIGGED = """<node sid="arm"><translate>70 0 0</translate></node>
<node id="top"><translate>3 0 0</translate><node sid="arm"><translate>1 0 0</translate></node></node>
<node name="wing"><translate>0 9 0</translate><instance_controller url="#rig"><skeleton>#top</skeleton>
</instance_controller></node><node sid="arm"/>"""


@pytest.mark.parametrize(
    "libraries",
    [
        "",
        material("<color>1 1 1 1</color>").replace("#e", "#gone"),
        material('<texture texture="gone"/>'),
        material("<color>red</color>"),
        material('<param ref="gone"/>'),
    ],
    ids=["material", "effect", "image", "colour", "parameter"],
)
def test_a_part_outlives_its_broken_material(tmp_path, caplog, libraries):
    mesh = loaded(tmp_path, "a.dae", collada(f'<node name="wing">{BOUND}</node>', libraries))
    assert area(mesh) == 1 and np.allclose(mesh.colours, 0.6)
    assert "the material of 'wing' cannot be read" in caplog.text


@pytest.mark.parametrize(
    ("name", "parameters", "image"),
    [
        ("i", "", "<init_from>a.png</init_from>"),
        (
            "p",
            '<newparam sid="p"><sampler2D><instance_image url="#i"/></sampler2D></newparam>',
            "<init_from><ref>a.png</ref></init_from>",
        ),
        (
            "p",
            '<newparam sid="p"><sampler2D><source>q</source></sampler2D></newparam><newparam sid="q"><surface>'
            "<init_from>i</init_from></surface></newparam>",
            f"<data>{png().hex()}</data>",
        ),
    ],
    ids=["direct", "1.5", "1.4"],
)
def test_a_texture_is_found_by_each_route(tmp_path, name, parameters, image):
    (tmp_path / "a.png").write_bytes(png())
    libraries = f'<library_images><image id="i">{image}</image></library_images>'
    libraries += material(f'<texture texture="{name}"/>', parameters)
    faces = source("uv", [(0.5, 0.9)] * 4, "ST") + QUAD.replace(
        VERTEX, VERTEX + '<input semantic="TEXCOORD" source="#uv"/>'
    )
    assert texel_at_first_face(
        loaded(tmp_path, "a.dae", collada(f"<node>{BOUND}</node>", libraries, geometry(faces)))
    ) == [255, 0, 0]


def test_broken_lights_cameras_and_animations_cost_nothing(tmp_path, caplog):
    libraries = """<library_lights><light id="l"/></library_lights><library_cameras><camera/></library_cameras>
    <library_animations><animation><source id="s"><float_array>1.#QNAN</float_array></source></animation>
    </library_animations>"""
    nodes = f'<node><matrix>x</matrix><instance_light url="#l"/></node><node><instance_camera url="#no"/>{DRAW}</node>'
    assert area(loaded(tmp_path, "a.dae", collada(nodes, libraries))) == 1 and not caplog.text


@pytest.mark.parametrize(
    "faces",
    [
        f"<tristrips>{VERTEX}<p>0 1 3</p><p>1 2 3</p></tristrips>",
        f"<tristrips>{VERTEX}<p>0 1 3 2</p></tristrips>",
        f"<trifans>{VERTEX}<p>0 1 2 3</p></trifans>",
        f"<polygons>{VERTEX}<p>0 1 2</p><p>0 2 3</p></polygons>",
        f'<triangles count="0"/><triangles count="2">{VERTEX}<p>0 1 2</p><p>0 2 3</p></triangles>',
    ],
    ids=["strips", "strip", "fan", "polygons", "triangles"],
)
def test_each_kind_of_primitive_is_read(tmp_path, faces):
    padded = [(7, *point) for point in SQUARE]
    mesh = loaded(tmp_path, "a.dae", collada(geometries=geometry(faces, padded, params="_XYZ")))
    assert area(mesh) == 1 and size(mesh) == [1, 1, 0]


@pytest.mark.parametrize("seed", range(8))
def test_a_polygon_keeps_its_holes(tmp_path, seed):
    rng = np.random.default_rng(seed)
    cells = rng.choice(16, 5, replace=False)
    holes = [np.add(SQUARE, (1 + 2 * (cell % 4), 1 + 2 * (cell // 4), 0))[:: rng.choice([1, -1])] for cell in cells]
    rings = "".join(f"<h>{n} {n + 1} {n + 2} {n + 3}</h>" for n in range(4, 24, 4))
    faces = f"<polygons>{VERTEX}<ph><p>0 1 2 3</p>{rings}</ph></polygons>"
    text = collada(geometries=geometry(faces, np.vstack([np.multiply(SQUARE, 9), *holes])))
    assert area(loaded(tmp_path, "a.dae", text)) == pytest.approx(81 - 5)


@pytest.mark.parametrize(
    ("steps", "bounds"),
    [
        ("<rotate>0 0 2 90</rotate><scale>2,5 1 1</scale>", [[-1, 0, 0], [0, 2.5, 0]]),
        ("<lookat>1 0 0 0 0 0 0 0 1</lookat>", [[1, 0, 0], [1, 1, 1]]),
        ("<skew>45 0 1 0 1 0 0</skew>", [[0, 0, 0], [2, 1, 0]]),
        ('<asset><unit meter="2"/></asset><translate>1 0 0</translate>', [[2, 0, 0], [3, 1, 0]]),
    ],
    ids=["rotate", "lookat", "skew", "unit"],
)
def test_each_kind_of_transform_is_applied(tmp_path, steps, bounds):
    assert_allclose(loaded(tmp_path, "a.dae", collada(f"<node>{steps}{DRAW}</node>")).bounds, bounds, atol=1e-12)


@pytest.mark.parametrize(("tool", "y"), [("Maya", 0), ("Blender 2.79", 0), ("Blender 3.6.0", 9)])
def test_a_skin_follows_the_joints_of_its_own_skeleton(tmp_path, tool, y):
    text = collada(RIGGED, skin(), asset=f"<contributor><authoring_tool>{tool}</authoring_tool></contributor>")
    assert_allclose(loaded(tmp_path, "a.dae", text).bounds, [[0, y, 2], [4, y + 1, 2]])


def test_a_skin_with_no_skeleton_is_kept_as_it_was_bound(tmp_path, caplog):
    assert area(loaded(tmp_path, "a.dae", collada(RIGGED.replace("arm", "leg"), skin()))) == 1
    assert "the skin of 'wing' cannot be posed ('arm' is missing)" in caplog.text


@pytest.mark.parametrize(("method", "extent"), [("NORMALIZED", [6, 1, 0]), ("RELATIVE", [6.5, 1.5, 0])])
def test_a_morph_under_a_skin_takes_its_weights(tmp_path, caplog, method, extent):
    assert size(loaded(tmp_path, "a.dae", collada(RIGGED, skin("blend") + morph(method)))) == extent
    assert "left out" not in caplog.text


def test_a_linked_file_is_read_in_its_own_unit_or_missed_by_name(tmp_path, caplog):
    text = collada(f'<node>{DRAW}<instance_node url="my%20wing.dae#tip"/></node>')
    with pytest.raises(InputError, match=r"keeps a part in my%20wing\.dae, which is missing"):
        loaded(tmp_path, "a.dae", text)
    wing = collada(
        f'<node id="tip"><translate>0 0 300</translate>{DRAW}</node>',
        asset='<unit meter="0.01"/><up_axis>Z_UP</up_axis>',
    )
    (tmp_path / "my wing.dae").write_text(wing)
    mesh = loaded(tmp_path, "a.dae", text)
    assert size(mesh) == [1, 1, 3] and area(mesh) == pytest.approx(1.0001)
    assert "'g' is Z_UP in a scene that is Y_UP" in caplog.text


HIDING = '<extra><technique profile="FCOLLADA"><visibility>0</visibility></technique></extra>'


@pytest.mark.parametrize(
    ("other", "within", "said"),
    [
        (geometry(name="h"), f'<instance_geometry url="#h"/>{HIDING}', "hidden in the file: 'wing'"),
        (geometry(name="h"), "", "not placed in the file's scene: 'h'"),
        (geometry(f"<lines>{VERTEX}<p>0 1</p></lines>", name="h"), '<instance_geometry url="#h"/>', "surface: 'wing'"),
        ('<geometry id="h"><brep/></geometry>', '<instance_geometry url="#h"/>', "a <brep>, which is not read"),
        ("", '<instance_node url="#gone"/>', "uses and does not hold: 'gone'"),
    ],
    ids=["hidden", "unplaced", "lines", "brep", "node"],
)
def test_what_is_left_out_is_named(tmp_path, caplog, other, within, said):
    nodes = f'<node>{DRAW}</node><node name="wing"><translate>0 0 5</translate>{within}</node>'
    assert size(loaded(tmp_path, "a.dae", collada(nodes, other))) == [1, 1, 0]
    assert said in caplog.text


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (collada().replace("0 1 2 3<", "0 1 2<"), "more or fewer faces than it declares"),
        (collada().replace("0 1 2 3<", "0 1 2 4<"), "not among its 4"),
        (collada('<node id="n"><instance_node url="#n"/></node>'), "nests more than"),
        (collada(f"<node><translate>1 2</translate>{DRAW}</node>"), "<translate> at line 5 needs 3 numbers"),
    ],
    ids=["short", "index", "loop", "transform"],
)
def test_damaged_geometry_is_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        loaded(tmp_path, "a.dae", text)


@pytest.mark.parametrize(("declared", "encoding"), [("utf-8", "utf-16"), ("utf-8", "cp1252"), ("cp850", "cp850")])
def test_xml_is_read_in_the_encoding_that_it_was_saved_in(tmp_path, declared, encoding):
    text = "\n" + collada(f'<node name="Flügel">{DRAW}</node>').replace("utf-8", declared)
    (tmp_path / "a.dae").write_bytes(text.encode(encoding))
    assert read_cad(tmp_path / "a.dae").pieces[0].names == ("Flügel",)
