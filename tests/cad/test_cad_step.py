import pytest
from cad_samples import area, loaded, size

from berthsight.cad.formats.reader import read_cad
from berthsight.errors import InputError

pytest.importorskip("cascadio")


class Step:
    """Writes an assembly of one-metre squares, each square at a height along z. Lengths are given in metres."""

    def __init__(self):
        self.lines = []
        self.x, self.z = self.add("DIRECTION('',(1.,0.,0.))"), self.add("DIRECTION('',(0.,0.,1.))")
        self.application = self.add("APPLICATION_CONTEXT('')")
        millimetre = self.add("(LENGTH_UNIT() NAMED_UNIT(*) SI_UNIT(.MILLI.,.METRE.))")
        measure = self.add(f"LENGTH_MEASURE_WITH_UNIT(LENGTH_MEASURE(25.4),{millimetre})")
        exponents = self.add("DIMENSIONAL_EXPONENTS(1.,0.,0.,0.,0.,0.,0.)")
        inch = self.add(f"(CONVERSION_BASED_UNIT('INCH',{measure}) LENGTH_UNIT() NAMED_UNIT({exponents}))")
        context = (
            "(GEOMETRIC_REPRESENTATION_CONTEXT(3) GLOBAL_UNIT_ASSIGNED_CONTEXT(({})) REPRESENTATION_CONTEXT('',''))"
        )
        self.contexts = {0.0254: self.add(context.format(inch)), 0.001: self.add(context.format(millimetre))}

    def add(self, entity):
        self.lines.append(f"#{len(self.lines) + 1} = {entity} ;")
        return f"#{len(self.lines)}"

    def point(self, *lengths):
        return self.add(f"CARTESIAN_POINT('',({','.join(f'{each:.6f}' for each in lengths)}))")

    def frame(self, z):
        return self.add(f"AXIS2_PLACEMENT_3D('',{self.point(0, 0, z)},{self.z},{self.x})")

    def body(self, z, name="", unit=0.001):
        corners = ",".join(self.point(x / unit, y / unit, z / unit) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1)))
        loop, plane = self.add(f"POLY_LOOP('',({corners}))"), self.add(f"PLANE('',{self.frame(z / unit)})")
        bound = self.add(f"FACE_OUTER_BOUND('',{loop},.T.)")
        self.face = self.add(f"FACE_SURFACE('',({bound}),{plane},.T.)")
        shell = self.add(f"OPEN_SHELL('',({self.face}))")
        return self.add(f"SHELL_BASED_SURFACE_MODEL('{name}',({shell}))")

    def part(self, name, *bodies, unit=0.001, apart=False):
        """With `apart`, each body is in a representation of its own."""
        context = self.add(f"PRODUCT_CONTEXT('',{self.application},'')")
        product = self.add(f"PRODUCT('PN-{len(self.lines)}','{name}','',({context}))")
        version = self.add(f"PRODUCT_DEFINITION_FORMATION_WITH_SPECIFIED_SOURCE('','',{product},.MADE.)")
        context = self.add(f"PRODUCT_DEFINITION_CONTEXT('part definition',{self.application},'design')")
        part, origin = self.add(f"PRODUCT_DEFINITION('','',{version},{context})"), self.frame(0)
        shape = self.add(
            f"SHAPE_REPRESENTATION('',({','.join((origin, *(() if apart else bodies)))}),{self.contexts[unit]})"
        )
        aspect = self.add(f"PRODUCT_DEFINITION_SHAPE('','',{part})")
        self.add(f"SHAPE_DEFINITION_REPRESENTATION({aspect},{shape})")
        for body in bodies if apart else ():
            own = self.add(f"MANIFOLD_SURFACE_SHAPE_REPRESENTATION('',({body}),{self.contexts[unit]})")
            self.add(f"SHAPE_REPRESENTATION_RELATIONSHIP('','',{shape},{own})")
        return part, shape, origin

    def place(self, parent, child, z=0):
        """Named as SolidWorks names it. Gives the relationship that places it."""
        use = self.add(f"NEXT_ASSEMBLY_USAGE_OCCURRENCE('NAUO{len(self.lines)}',' ',' ',{parent[0]},{child[0]},$)")
        move = self.add(f"ITEM_DEFINED_TRANSFORMATION('','',{child[2]},{self.frame(1000 * z)})")
        relation = self.add(
            f"(REPRESENTATION_RELATIONSHIP('','',{child[1]},{parent[1]}) "
            f"REPRESENTATION_RELATIONSHIP_WITH_TRANSFORMATION({move}) SHAPE_REPRESENTATION_RELATIONSHIP())"
        )
        self.placement = self.add(f"PRODUCT_DEFINITION_SHAPE('','',{use})")
        self.add(f"CONTEXT_DEPENDENT_SHAPE_REPRESENTATION({relation},{self.placement})")
        return relation

    def link(self, name, file):
        part, kind = self.part(name), self.add("DOCUMENT_TYPE('')")
        document = self.add(f"DOCUMENT_FILE('{file}','','',{kind},'',$)")
        self.add(f"APPLIED_DOCUMENT_REFERENCE({document},'',({part[0]}))")
        return part

    def styled(self, item, context=None):
        style = (
            f"PRESENTATION_STYLE_BY_CONTEXT((NULL_STYLE(.NULL.)),{context})"
            if context
            else "PRESENTATION_STYLE_ASSIGNMENT((NULL_STYLE(.NULL.)))"
        )
        return self.add(f"STYLED_ITEM('',({self.add(style)}),{item})")

    def craft(self, *parts):
        """A bus at zero, and those parts."""
        craft = self.part("craft")
        for part in (self.part("bus", self.body(0)), *parts):
            self.place(craft, part)
        return craft

    def text(self):
        header = (
            "FILE_DESCRIPTION((''),'2;1'); FILE_NAME('','',(''),(''),'','',''); FILE_SCHEMA(('AUTOMOTIVE_DESIGN'));"
        )
        data = "\n".join(self.lines)
        return (
            f"ISO-10303-21;\nHEADER; {header} ENDSEC;\nDATA; /* it's #1=X(); */\n{data}\nENDSEC;\nEND-ISO-10303-21;\n"
        )


@pytest.fixture
def step():
    return Step()


@pytest.mark.parametrize(
    ("written", "name"),
    [
        ("wing", "wing"),
        ("Fl\\X2\\00FC\\X0\\gel", "Flügel"),
        ("Fl\\X\\FCgel", "Flügel"),
        ("Bo''s #2; (a)", "Bo's #2; (a)"),
    ],
)
def test_parts_and_subassemblies_answer_to_their_product_names(tmp_path, caplog, step, written, name):
    wing = step.part(written)
    step.place(wing, step.part("panel", step.body(2)), z=1)
    step.craft(wing)
    assert size(loaded(tmp_path, "a.step", step.text())) == [1, 1, 3] and not caplog.text
    for each in (name, "panel"):
        assert size(loaded(tmp_path, "a.toml", f'mesh = "a.step"\nleave_out = ["{each}"]')) == [1, 1, 0]
    assert sum(each.startswith("NAUO") for each in read_cad(tmp_path / "a.step").pieces[1].names) == 2


def test_the_unit_is_the_outermost_assemblys(tmp_path, caplog, step):
    step.craft(step.part("wing", step.body(2, unit=0.0254), unit=0.0254))
    assert size(loaded(tmp_path, "a.step", step.text(), units="mm")) == [1, 1, 2] and not caplog.text
    inches = Step()
    inches.part("wing", inches.body(0, unit=0.0254), unit=0.0254)
    assert size(loaded(tmp_path, "a.step", inches.text(), units="in")) == [1, 1, 0] and not caplog.text


@pytest.mark.parametrize("how", ["style", "layer", "styled layer", "faces", "shape"])
def test_a_hidden_part_is_left_out_by_name(tmp_path, caplog, step, how):
    guard = step.part("guard", body := step.body(5))
    item = {"layer": body, "shape": guard[1]}.get(how) or step.styled(step.face if how == "faces" else body)
    item = step.add(f"PRESENTATION_LAYER_ASSIGNMENT('9','',({item}))") if "layer" in how else item
    step.add(f"INVISIBILITY(({item}))")
    step.craft(guard)
    assert size(loaded(tmp_path, "a.step", step.text())) == [1, 1, 0]
    assert "hidden in the file: 'guard'" in caplog.text and len(caplog.records) == 1


@pytest.mark.parametrize("apart", [False, True])
def test_one_hidden_body_of_a_part_is_left_out(tmp_path, caplog, step, apart):
    step.part("bus", step.body(0), tool := step.body(5, "tool"), step.body(1), apart=apart)
    step.add(f"INVISIBILITY(({step.styled(tool)}))")
    assert size(loaded(tmp_path, "a.step", step.text())) == [1, 1, 1]
    assert "hidden in the file: 'tool'" in caplog.text and len(caplog.records) == 1


@pytest.mark.parametrize("how", ["override", "context"])
def test_one_hidden_copy_of_a_part_is_left_out(tmp_path, caplog, step, how):
    craft, wing = step.craft(), step.part("wing", body := step.body(0))
    step.place(craft, wing, z=1)
    relation = step.place(craft, wing, z=5)
    if how == "override":
        style = step.add("PRESENTATION_STYLE_ASSIGNMENT((NULL_STYLE(.NULL.)))")
        item = step.add(
            f"CONTEXT_DEPENDENT_OVER_RIDING_STYLED_ITEM('',({style}),{body},{step.styled(body)},({relation}))"
        )
    else:
        shape = step.add(f"SHAPE_REPRESENTATION('',({wing[2]}),{step.contexts[0.001]})")
        step.add(f"SHAPE_DEFINITION_REPRESENTATION({step.placement},{shape})")
        item = step.styled(body, shape)
    step.add(f"INVISIBILITY(({item}))")
    assert size(loaded(tmp_path, "a.step", step.text())) == [1, 1, 1]
    assert "hidden in the file: 'wing'" in caplog.text


def test_what_only_a_saved_view_hides_is_kept(tmp_path, caplog, step):
    step.craft(step.part("wing", body := step.body(5)))
    view = step.add(f"DRAUGHTING_MODEL('',({step.frame(0)}),{step.contexts[0.001]})")
    step.add(f"CONTEXT_DEPENDENT_INVISIBILITY(({step.styled(body)}),{view})")
    assert size(loaded(tmp_path, "a.step", step.text())) == [1, 1, 5] and not caplog.text


def test_an_assembly_of_nothing_but_links_is_read_through_them(tmp_path, caplog, step):
    panel, wing = Step(), Step()
    panel.part("panel", panel.body(1, unit=0.0254), unit=0.0254)
    wing.place(wing.part("wing"), wing.link("panel", "C:\\\\cad\\\\PANEL.stp"), z=2)
    craft, wings, linked = step.part("craft"), step.part("wings"), step.link("wing", "parts/wing.step")
    step.place(craft, wings, z=1)
    step.place(wings, linked, z=-4)
    step.place(wings, linked, z=4)
    with pytest.raises(InputError, match=r"these are missing: 'parts/wing\.step'"):
        loaded(tmp_path, "a.step", step.text())
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts" / "wing.step").write_text(wing.text())
    (tmp_path / "parts" / "panel.stp").write_text(panel.text())
    mesh = loaded(tmp_path, "a.step", step.text())
    assert mesh.bounds.round(4).tolist() == [[0, 0, 0], [1, 1, 8]] and area(mesh) == pytest.approx(2)
    assert not caplog.text


def test_a_link_may_go_through_a_document_that_is_kept_as_a_product(tmp_path, caplog, step):
    wing = Step()
    wing.part("wing", wing.body(1))
    (tmp_path / "wing.stp").write_text(wing.text())
    kind, context = step.add("DOCUMENT_TYPE('')"), step.add(f"PRODUCT_CONTEXT('',{step.application},'')")
    product, file = (
        step.add(f"PRODUCT('1','drawing','',({context}))"),
        step.add(f"DOCUMENT_FILE('wing.stp','',$,{kind},'',$)"),
    )
    version, document = (
        step.add(f"PRODUCT_DEFINITION_FORMATION('','',{product})"),
        step.add(f"DOCUMENT('','',$,{kind})"),
    )
    context = step.add(f"PRODUCT_DEFINITION_CONTEXT('digital document definition',{step.application},'')")
    step.add(f"PRODUCT_DEFINITION_WITH_ASSOCIATED_DOCUMENTS('','',{version},{context},({file}))")
    step.add(f"DOCUMENT_PRODUCT_EQUIVALENCE('equivalence',$,{document},{version})")
    step.place(step.craft(), part := step.part("wing"), z=3)
    step.add(f"APPLIED_DOCUMENT_REFERENCE({document},'',({part[0]}))")
    assert size(loaded(tmp_path, "a.step", step.text())) == [1, 1, 4] and not caplog.text


def test_a_file_that_links_to_itself_is_refused(tmp_path, step):
    step.craft(step.link("wing", "a.step"))
    with pytest.raises(InputError, match=r"links to a\.step, which contains it"):
        loaded(tmp_path, "a.step", step.text())


def test_wires_foreign_links_and_bodies_of_no_part_are_named(tmp_path, caplog, step):
    circle = step.add(f"CIRCLE('',{step.frame(0)},5000.)")
    step.craft(step.part("tether", step.add(f"GEOMETRIC_CURVE_SET('',({circle}))")), step.link("dish", "dish.CATPart"))
    step.place(step.craft(), step.part("glue"))
    step.body(5, "stray")
    assert size(loaded(tmp_path, "a.step", step.text())) == [1, 1, 0]
    for said in ("no surface: 'tether'", "'dish.CATPart', which is not STEP: 'dish'", "a body of no part: 'stray'"):
        assert said in caplog.text
    assert "no geometry in this file: 'glue'" in caplog.text


def test_a_face_that_the_library_drops_without_a_word_is_counted(tmp_path, caplog, step):
    step.craft(step.part("wing", step.body(1), step.body(5)))
    flat = step.text().replace("1000.000000,5000.000000", "0.000000,5000.000000")
    assert size(loaded(tmp_path, "a.step", flat)) == [1, 1, 1]
    assert "cannot read (1 of 2): 'wing'" in caplog.text
