"""What a STEP file says of its parts and OpenCASCADE does not hand on: names, units, links and what is hidden.

A part is a `product_definition`, and a use is one placing of it in an assembly. Both go by their entity's number.
"""

import re
from collections import defaultdict
from collections.abc import Iterable
from functools import cache

from berthsight.cad.formats.scene import listed
from berthsight.cad.formats.step_text import STRING, Entities

_PART = "PRODUCT_DEFINITION(_WITH_ASSOCIATED_DOCUMENTS)?"
_FORMATION = "PRODUCT_DEFINITION_FORMATION.*"
_USE = "NEXT_ASSEMBLY_USAGE_OCCURRENCE"
_DEEP_USE = f"{_USE}|SPECIFIED_HIGHER_USAGE_OCCURRENCE"
_PROPERTY = "PRODUCT_DEFINITION_SHAPE|PROPERTY_DEFINITION"
_SHAPE = "(?!CONTEXT_DEPENDENT).*SHAPE_REPRESENTATION.*(?<!RELATIONSHIP)"
_RELATION = "(SHAPE_)?REPRESENTATION_RELATIONSHIP"
_SOLID = (
    "MANIFOLD_SOLID_BREP|BREP_WITH_VOIDS|FACETED_BREP.*(?<!REPRESENTATION)|.*_BASED_SURFACE_MODEL|.*_SOLID"
    "|TESSELLATED_SHELL"
)
# Sets may hold surfaces too, but annotations are made of them.
_BODY = f"{_SOLID}|GEOMETRIC_SET|.*TRIANGULATED_SURFACE_SET"
_FACE = "ADVANCED_FACE|FACE_SURFACE|FACE"
# The steps from a shape down to its faces.
_CONTENT = f"{_SHAPE}|{_BODY}|{_FACE}|.*_SHELL|CONNECTED_FACE_SET|ORIENTED_FACE|MAPPED_ITEM|REPRESENTATION_MAP"
_STYLED = ".*STYLED_ITEM"
_DOCUMENT = "DOCUMENT(_FILE|_WITH_CLASS)?"
_PREFIXES = {"NANO": 1e-9, "MICRO": 1e-6, "MILLI": 1e-3, "CENTI": 1e-2, "DECI": 0.1, "KILO": 1e3}


class Products:
    def __init__(self, text: str) -> None:
        file = self._file = Entities(text)
        self.notes: list[str] = []
        self._managed = self._find_managed_documents()
        documents = {each for definitions in self._managed.values() for each in definitions}
        self.parts = [part for part in file.of(_PART) if part not in documents]
        self._uses = {use: ends for use in file.of(_USE) if len(ends := file.follow(use, _PART)) == 2}
        used = {child for _, child in self._uses.values()}
        self._assemblies = {parent for parent, _ in self._uses.values()}
        self.roots = [part for part in self.parts if part not in used]
        self._by_product = {
            product: part for part in (*self.parts, *self.roots) for product in file.follow(part, _FORMATION, "PRODUCT")
        }
        self._shapes = self._find_shapes()
        self._owned = {shape for part in self.parts for shape in self._shapes[part]}
        self.bodies, self.faces = cache(self._bodies), cache(self._faces)
        self._hidden: set[int] = set()
        self._hidden_uses: list[frozenset[int]] = []
        self._find_hidden()
        self.links = self._find_links()

    def text_to_mesh(self) -> str:
        """The file with each part and use named by its number, and without the hidden bodies of parts that show."""
        file = self._file
        texts = {n: re.sub(rf"{STRING}|\$", f"'#{n}'", each.text) for n, each in file.of(f"PRODUCT|{_USE}").items()}
        # The library would drop some of what these name, without a word.
        texts |= {number: "APPLICATION_CONTEXT('')" for number in file.of(".*INVISIBILITY")}
        gone = {body for part in self.parts for body in self._hidden_among(part)}
        for number, shape in file.of(_SHAPE).items():
            if gone.intersection(shape.references):
                items = ",".join(f"#{item}" for item in shape.references[:-1] if item not in gone)
                texts[number] = re.sub(r"\(\s*#[#\d,\s]*\)", f"({items})", shape.bare, count=1)
        return file.edited(texts)

    def named_by(self, name: str) -> tuple[int | None, int | None]:
        """The use, and the part, that a name in `text_to_mesh` stands for."""
        number = int(name[1:]) if re.fullmatch(r"#\d+", name) else 0
        return (number, self._uses[number][1]) if number in self._uses else (None, self._by_product.get(number))

    def names(self, part: int, use: int | None = None) -> list[str]:
        """The product's number and name, then the use's own. SolidWorks gives a use only a serial number, `NAUO7`."""
        names = [
            name
            for product in self._file.follow(part, _FORMATION, "PRODUCT")
            for name in self._file[product].strings[:2]
        ]
        if use:
            serial, *given = self._file[use].strings[:3]
            # OpenCASCADE writes a label, `=>[0:1:1:4]`, for a use that has no name.
            named = any(name and not name.startswith("=>") for name in given)
            names = [*names, *given] if named else [max(given) or serial, *names]
        return [name for name in names if name]

    def metres_per_unit(self) -> float:
        """Of the outermost assembly. Its parts may have others, which the library converts."""
        file, context = self._file, "GLOBAL_UNIT_ASSIGNED_CONTEXT"
        outermost = [
            each for part in self.roots for shape in self._shapes[part] for each in file.follow(shape, context)
        ]
        units = [unit for each in (*outermost, *file.of(context)) for unit in file.follow(each, "LENGTH_UNIT")]
        return self._metres(units[0]) if units else 1e-3

    def is_empty(self, part: int) -> bool:
        return not (part in self._assemblies or part in self.links or self.bodies(part) or self.has_lines(part))

    def has_lines(self, part: int) -> bool:
        shapes = (shape for shape in self._shapes[part] if "BOUNDED_SURFACE" not in self._file[shape].bare)
        return any(self._file.follow(shape, "GEOMETRIC_(CURVE_)?SET|.*WIREFRAME_MODEL") for shape in shapes)

    def is_hidden(self, part: int, uses: frozenset[int]) -> bool:
        """Whether the whole of a part is, where it is reached through `uses`."""
        return self._wholly_hidden(part) or any(path <= uses for path in self._hidden_uses)

    def hidden_bodies(self, part: int) -> list[str]:
        return [self._body_name(body) for body in self._hidden_among(part)]

    def orphans(self) -> list[str]:
        reached = self._below([shape for shapes in self._shapes.values() for shape in shapes], _BODY, set())
        return [self._body_name(body) or f"#{body}" for body in self._file.of(_SOLID) if body not in reached]

    def _body_name(self, body: int) -> str:
        return next(iter(self._file[body].strings), "").removeprefix("NONE")

    def _metres(self, unit: int) -> float:
        file = self._file
        for measure in file.follow(unit, ".*MEASURE_WITH_UNIT"):
            factor = re.search(r"(?<![\w#])[-+]?[\d.]+(E[-+]?\d+)?", file[measure].bare)
            if factor and (bases := file.follow(measure, "LENGTH_UNIT|SI_UNIT")):
                return float(factor[0]) * self._metres(bases[0])
        return next((metres for prefix, metres in _PREFIXES.items() if f".{prefix}." in file[unit].bare), 1.0)

    def _find_shapes(self) -> dict[int, list[int]]:
        """The representations of each part, use or aspect, with those that are tied to them with no transform."""
        file, shapes, ties = self._file, defaultdict[int, list[int]](list), defaultdict[int, list[int]](list)
        for link in file.of("SHAPE_DEFINITION_REPRESENTATION"):
            owners = file.follow(link, _PROPERTY, f"{_PART}|{_USE}")
            for owner in owners or file.follow(link, _PROPERTY, "SHAPE_ASPECT", _PROPERTY, _PART):
                shapes[owner] += file.follow(link, _SHAPE)
        placing = {each for link in file.of("CONTEXT_DEPENDENT_SHAPE_REPRESENTATION") for each in file[link].references}
        for relation in file.of(_RELATION).keys() - placing:
            for shape in (pair := file.follow(relation, _SHAPE)):
                ties[shape] += pair
        claimed = {shape for own in shapes.values() for shape in own}
        for own in shapes.values():
            for shape in own:
                own += sorted(set(ties[shape]) - claimed - set(own))
        return shapes

    def _below(self, starts: Iterable[int], kind: str, avoided: set[int]) -> set[int]:
        waiting, seen = list(starts), set()
        while waiting:
            if (number := waiting.pop()) not in seen and number not in self._file.of(_FACE):
                waiting += [each for each in self._file.follow(number, _CONTENT) if each not in avoided]
            seen.add(number)
        return {number for number in seen if number in self._file.of(kind)}

    def _bodies(self, part: int) -> list[int]:
        return sorted(
            {body for shape in self._shapes[part] for body in self._file.follow(shape, f"{_BODY}|MAPPED_ITEM")}
        )

    def _faces(self, part: int) -> set[int]:
        """Those that the library is to mesh."""
        return self._below(set(self.bodies(part)) - set(self._hidden_among(part)), _FACE, self._owned)

    def _wholly_hidden(self, part: int) -> bool:
        bodies = self.bodies(part)
        if part in self._assemblies or not bodies:
            return any(shape in self._hidden for shape in self._shapes[part][:1])
        return self._hidden.issuperset(bodies)

    def _hidden_among(self, part: int) -> list[int]:
        return [] if self._wholly_hidden(part) else [body for body in self.bodies(part) if body in self._hidden]

    def _find_hidden(self) -> None:
        """`invisibility` names styled items, layers or shapes. One that holds only in a saved view is passed over."""
        file, items = self._file, list[int]()
        for number in file.of("INVISIBILITY").keys() - file.of("CONTEXT_DEPENDENT_INVISIBILITY").keys():
            items += file[number].references
            items += [
                each
                for layer in file.follow(number, "PRESENTATION_LAYER_ASSIGNMENT")
                for each in file[layer].references
            ]
        contexts = self._contexts() if items else {}
        for item in items:
            if item not in file.of(_STYLED):
                self._hidden.add(item)
                continue
            styles = file.follow(item, "PRESENTATION_STYLE_.*")
            subject, *rest = [each for each in file[item].references if each not in styles] or [0]
            rest += [each for style in styles for each in file[style].references]
            if path := frozenset(use for each in rest for use in contexts.get(each, ())):
                self._hide_in_use(subject, path)
            else:
                self._hidden.add(subject)
        if not self._hidden:
            return
        for shape in self._hidden & file.of(_SHAPE).keys():
            self._hidden.update(file.follow(shape, _CONTENT))
        for body in file.of(_BODY):
            for inner in (set(file.follow(body, _CONTENT)), self._below([body], _FACE, set())):
                if inner and inner <= self._hidden:
                    self._hidden.add(body)

    def _contexts(self) -> dict[int, set[int]]:
        """The chain of uses that each entity stands for, of those by which writers point at one copy of a part."""
        file = self._file

        def chain(use: int) -> set[int]:
            return {use} & self._uses.keys() or {each for link in file.follow(use, _DEEP_USE) for each in chain(link)}

        contexts = {use: chain(use) for use in file.of(_DEEP_USE)}
        for link in file.of("CONTEXT_DEPENDENT_SHAPE_REPRESENTATION|SHAPE_DEFINITION_REPRESENTATION"):
            for use in file.follow(link, _PROPERTY, _DEEP_USE):
                contexts |= {each: chain(use) for each in (link, *file[link].references) if each not in self._owned}
        return contexts

    def _hide_in_use(self, subject: int, path: frozenset[int]) -> None:
        parts = [self._uses[use][1] for use in sorted(path)]
        covered = self._below([subject], _FACE, set())
        whole = (self._below(self.bodies(part), _FACE, set()) for part in parts)
        if subject in self._file.of(_SHAPE) or not covered or any(faces and faces <= covered for faces in whole):
            self._hidden_uses.append(path)
        else:
            self.notes.append(f"some of one copy of {listed(self.names(parts[-1])[-1:])} is hidden, and is read")

    def _find_managed_documents(self) -> dict[int, list[int]]:
        """A document may be kept as a product, whose definitions then list its files."""
        file, definitions = self._file, defaultdict[int, list[int]](list)
        for definition in file.of("PRODUCT_DEFINITION_WITH_ASSOCIATED_DOCUMENTS"):
            for each in (
                definition,
                *file.follow(definition, _FORMATION),
                *file.follow(definition, _FORMATION, "PRODUCT"),
            ):
                definitions[each].append(definition)
        ends = (link.references for link in file.of("DOCUMENT_PRODUCT_(EQUIVALENCE|ASSOCIATION)").values())
        return {pair[0]: definitions[pair[1]] for pair in ends if len(pair) == 2}

    def _find_links(self) -> dict[int, list[str]]:
        """The files that each part with no geometry of its own refers to."""
        file, documents, located = self._file, defaultdict[int, list[int]](list), defaultdict[int, list[str]](list)
        for part in self.parts:
            documents[part] += file.follow(part, _DOCUMENT)
        for link in file.of("APPLIED_DOCUMENT_REFERENCE|CC_DESIGN_SPECIFICATION_REFERENCE"):
            for part in file.follow(link, _PART) + file.follow(link, _PROPERTY, _PART):
                documents[part] += file.follow(link, _DOCUMENT)
        owners = {shape: part for part in self.parts for shape in self._shapes[part]}
        for link in file.of("PROPERTY_DEFINITION_REPRESENTATION"):
            for shape in owners.keys() & set(file[link].references):
                documents[owners[shape]] += file.follow(link, _PROPERTY, _DOCUMENT)
        for link, assignment in file.of("APPLIED_EXTERNAL_IDENTIFICATION_ASSIGNMENT").items():
            name = assignment.strings[0]
            places = [
                place for source in file.follow(link, "EXTERNAL_SOURCE") for place in file[source].strings if place
            ]
            for document in file.follow(link, _DOCUMENT):
                located[document] += [*(f"{place}/{name}" for place in places if name and place != name), name, *places]
        links: dict[int, list[str]] = {}
        for part, own in documents.items():
            own += [
                inner for each in own for kept in self._managed.get(each, ()) for inner in file.follow(kept, _DOCUMENT)
            ]
            # Writers put the file's name in any of these places.
            choices = ([*located[document], *file[document].strings] for document in own)
            names = [next((name for name in each if re.search(r"\.[A-Za-z]\w*$", name)), "") for each in choices]
            if any(names) and not self.bodies(part) and part not in self._assemblies:
                links[part] = [name for name in dict.fromkeys(names) if name]
        return links
