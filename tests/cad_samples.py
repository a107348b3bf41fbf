"""Small CAD files, written out for the tests of their readers."""

import base64
import io
import json
import zipfile

import numpy as np
import pytest
import trimesh
from PIL import Image

from berthsight.cad.target_file import load_target

BOUNDS = [[1, 2, 3], [2, 4, 6]]
TRIANGLE = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0]], dtype="<f4")


def exported(kind):
    if kind == "dae":
        pytest.importorskip("collada")
    box = trimesh.creation.box(bounds=BOUNDS)
    content = box.export(file_type="ply", encoding="ascii") if kind == "ply_ascii" else box.export(file_type=kind)
    return content.encode() if isinstance(content, str) else content


def loaded(folder, name, content, **flags):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return load_target(folder / name, **flags).mesh


def area(mesh):
    return trimesh.triangles.area(mesh.vertices[mesh.faces]).sum()


def png():
    """Red above, blue below."""
    content = io.BytesIO()
    Image.fromarray(np.array([[[255, 0, 0]] * 4] * 2 + [[[0, 0, 255]] * 4] * 2, dtype=np.uint8)).save(content, "PNG")
    return content.getvalue()


def texel_at_first_face(mesh):
    (u, v), texture = mesh.corner_uv[0].mean(axis=0) % 1, mesh.textures[mesh.face_texture[0]]
    return texture[int(v * len(texture)), int(u * texture.shape[1])].tolist()


def data_uri(content):
    return "data:application/octet-stream;base64," + base64.b64encode(content).decode()


def gltf(arrays=(TRIANGLE,), **tables):
    types = {"float32": 5126, "uint16": 5123}
    header = {
        "asset": {"version": "2.0"},
        "buffers": [{"uri": data_uri(array.tobytes())} for array in arrays],
        "bufferViews": [{"buffer": index, "byteLength": array.nbytes} for index, array in enumerate(arrays)],
        "accessors": [
            {"bufferView": index, "componentType": types[a.dtype.name], "count": len(a), "type": f"VEC{a.shape[1]}"}
            | {"normalized": a.dtype.kind == "u"}
            for index, a in enumerate(arrays)
        ],
        "meshes": [{"primitives": [{"attributes": {"POSITION": 0}}]}],
        "nodes": [{"mesh": 0}],
    }
    return json.dumps(header | tables)


def threemf(resources, build, unit="meter", attributes="", other=""):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        archive.writestr(
            "_rels/.rels", '<Relationships><Relationship Type="x/3dmodel" Target="/3D/A.model"/></Relationships>'
        )
        archive.writestr(
            "3D/a.model",
            f'<model unit="{unit}" {attributes}><resources>{resources}</resources><build>{build}</build></model>',
        )
        archive.writestr("3D/other.model", other)
        archive.writestr("3D/t.png", png())
    return content.getvalue()


def threemf_triangle(paint=""):
    vertices = "".join(f'<vertex x="{x}" y="{y}" z="{z}"/>' for x, y, z in TRIANGLE)
    triangles = f'<triangles><triangle v1="0" v2="1" v3="2" {paint}/></triangles>'
    return f'<object id="1" name="fin"><mesh><vertices>{vertices}</vertices>{triangles}</mesh></object>'


def step_cylinder(prefix):
    """An open tube of radius 100 and height 300, from z = 0."""
    return f"""ISO-10303-21;
HEADER; FILE_DESCRIPTION((''),'2;1'); FILE_NAME('','',(''),(''),'','',''); FILE_SCHEMA(('AUTOMOTIVE_DESIGN')); ENDSEC;
DATA;
#1=APPLICATION_CONTEXT(''); #2=PRODUCT_CONTEXT('',#1,'mechanical'); #3=PRODUCT('tube','tube','',(#2));
#4=PRODUCT_DEFINITION_FORMATION('','',#3); #5=PRODUCT_DEFINITION_CONTEXT('part definition',#1,'design');
#6=PRODUCT_DEFINITION('design','',#4,#5); #7=PRODUCT_DEFINITION_SHAPE('','',#6);
#8=SHAPE_DEFINITION_REPRESENTATION(#7,#9); #9=MANIFOLD_SURFACE_SHAPE_REPRESENTATION('',(#14),#10);
#10=(GEOMETRIC_REPRESENTATION_CONTEXT(3) GLOBAL_UNIT_ASSIGNED_CONTEXT((#11,#12)) REPRESENTATION_CONTEXT('',''));
#11=(LENGTH_UNIT() NAMED_UNIT(*) SI_UNIT({prefix},.METRE.)); #12=(NAMED_UNIT(*) PLANE_ANGLE_UNIT() SI_UNIT($,.RADIAN.));
#14=SHELL_BASED_SURFACE_MODEL('',(#15)); #15=OPEN_SHELL('',(#16)); #16=ADVANCED_FACE('',(#30,#40),#17,.T.);
#17=CYLINDRICAL_SURFACE('',#36,100.); #18=DIRECTION('',(0.,0.,1.)); #19=DIRECTION('',(1.,0.,0.));
#30=FACE_BOUND('',#31,.T.); #31=EDGE_LOOP('',(#32)); #32=ORIENTED_EDGE('',*,*,#33,.T.);
#33=EDGE_CURVE('',#34,#34,#35,.T.); #34=VERTEX_POINT('',#38); #35=CIRCLE('',#36,100.);
#36=AXIS2_PLACEMENT_3D('',#37,#18,#19); #37=CARTESIAN_POINT('',(0.,0.,0.)); #38=CARTESIAN_POINT('',(100.,0.,0.));
#40=FACE_BOUND('',#41,.T.); #41=EDGE_LOOP('',(#42)); #42=ORIENTED_EDGE('',*,*,#43,.F.);
#43=EDGE_CURVE('',#44,#44,#45,.T.); #44=VERTEX_POINT('',#48); #45=CIRCLE('',#46,100.);
#46=AXIS2_PLACEMENT_3D('',#47,#18,#19); #47=CARTESIAN_POINT('',(0.,0.,300.)); #48=CARTESIAN_POINT('',(100.,0.,300.));
ENDSEC;
END-ISO-10303-21;
"""


def step_assembly():
    """In millimetres: two orange copies of a tube in centimetres, the second 5 m along x and lying along y."""
    text = """#103=PRODUCT('craft','craft','',(#2)); #104=PRODUCT_DEFINITION_FORMATION('','',#103);
#106=PRODUCT_DEFINITION('design','',#104,#5); #107=PRODUCT_DEFINITION_SHAPE('','',#106);
#108=SHAPE_DEFINITION_REPRESENTATION(#107,#109); #109=SHAPE_REPRESENTATION('',(#201,#301),#110);
#110=(GEOMETRIC_REPRESENTATION_CONTEXT(3) GLOBAL_UNIT_ASSIGNED_CONTEXT((#111,#12)) REPRESENTATION_CONTEXT('',''));
#111=(LENGTH_UNIT() NAMED_UNIT(*) SI_UNIT(.MILLI.,.METRE.)); #112=DIRECTION('',(0.,1.,0.));
#120=COLOUR_RGB('',1.,0.5,0.); #121=FILL_AREA_STYLE_COLOUR('',#120); #122=FILL_AREA_STYLE('',(#121));
#123=SURFACE_STYLE_FILL_AREA(#122); #124=SURFACE_SIDE_STYLE('',(#123)); #125=SURFACE_STYLE_USAGE(.BOTH.,#124);
#126=PRESENTATION_STYLE_ASSIGNMENT((#125)); #127=STYLED_ITEM('',(#126),#14);
#128=MECHANICAL_DESIGN_GEOMETRIC_PRESENTATION_REPRESENTATION('',(#127),#10);
"""
    for n, name, x, axis in ((20, "mast", 0.0, 18), (30, "boom", 5000.0, 112)):
        text += f"""#{n}0=CARTESIAN_POINT('',({x},0.,0.)); #{n}1=AXIS2_PLACEMENT_3D('',#{n}0,#{axis},#19);
#{n}2=NEXT_ASSEMBLY_USAGE_OCCURRENCE('{n}','{name}','',#106,#6,$); #{n}3=PRODUCT_DEFINITION_SHAPE('','',#{n}2);
#{n}4=ITEM_DEFINED_TRANSFORMATION('','',#36,#{n}1); #{n}6=CONTEXT_DEPENDENT_SHAPE_REPRESENTATION(#{n}5,#{n}3);
#{n}5=(REPRESENTATION_RELATIONSHIP('','',#9,#109) REPRESENTATION_RELATIONSHIP_WITH_TRANSFORMATION(#{n}4)
SHAPE_REPRESENTATION_RELATIONSHIP());
"""
    return step_cylinder(".CENTI.").replace("(#14),#10", "(#14,#36),#10").replace("ENDSEC;\nEND", f"{text}ENDSEC;\nEND")


def size(mesh):
    return np.ptp(mesh.bounds, axis=0).round(3).tolist()
