"""The entities of a STEP file (ISO 10303-21), as far as its structure goes: their kinds, references and strings."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

# As in OpenCASCADE, an apostrophe that was not doubled ends a string only where a parameter could end.
STRING = r"'(?:[^']++|''|'(?!\s*[,)/;]))*+'"
_ENTITY = re.compile(rf"{STRING}|#(\d+)\s*=\s*(\w*)((?:[^;']++|{STRING})*+);")
# Most of any file, and of no use to its structure.
_GEOMETRY = re.compile(
    r"CARTESIAN_POINT|DIRECTION|VECTOR|LINE|CIRCLE|PLANE|PCURVE|SURFACE_CURVE|AXIS2_\w+|B_SPLINE_\w+|VERTEX_POINT"
    r"|ORIENTED_EDGE|EDGE_CURVE|\w+_LOOP|FACE_(OUTER_)?BOUND|DEFINITIONAL_REPRESENTATION"
)
_ESCAPE = re.compile(r"\\X2\\([0-9A-F]+)\\X0\\|\\X4\\([0-9A-F]+)\\X0\\|\\X\\([0-9A-F]{2})|\\S\\(.)|\\P.\\|(\\)\\", re.I)


@dataclass(frozen=True)
class Entity:
    text: str
    span: tuple[int, int]

    @cached_property
    def bare(self) -> str:
        """The text without its strings."""
        return re.sub(STRING, "''", self.text).upper()

    @cached_property
    def references(self) -> list[int]:
        return [int(number) for number in re.findall(r"#(\d+)", self.bare)]

    @cached_property
    def strings(self) -> list[str]:
        """Decoded and trimmed. An unset parameter counts as empty, so that the leading ones keep their places."""
        quoted = (
            re.sub("[\r\n]", "", each[1:-1]).replace("''", "'") for each in re.findall(rf"{STRING}|\$", self.text)
        )
        return [_ESCAPE.sub(_unescaped, each).strip() for each in quoted]


def _unescaped(escape: re.Match[str]) -> str:
    for digits, encoding in zip(escape.groups(), ("utf-16-be", "utf-32-be", "latin-1"), strict=False):
        if digits:
            return bytes.fromhex(digits[: len(digits) // 2 * 2]).decode(encoding, "replace")
    return chr(ord(escape[4]) + 128) if escape[4] else escape[5] or ""


class Entities:
    """Kinds are asked for by a regular expression, since each has subtypes."""

    def __init__(self, text: str) -> None:
        self._text = re.sub(rf"({STRING})|/\*.*?\*/", r"\1", text, flags=re.S) if "/*" in text else text
        self._entities: dict[int, Entity] = {}
        self._by_kind: dict[str, list[int]] = defaultdict(list)
        self._by_pattern: dict[str, dict[int, Entity]] = {}
        for match in _ENTITY.finditer(self._text):
            if match[1] and not _GEOMETRY.fullmatch(kind := match[2].upper()):
                kinds = [kind] if kind else re.findall(r"(\w+)\s*\(", re.sub(STRING, "", match[3]).upper())
                self._entities[int(match[1])] = Entity(match[2] + match[3], (match.start(2), match.end(3)))
                for kind in kinds:
                    self._by_kind[kind].append(int(match[1]))

    def __getitem__(self, number: int) -> Entity:
        return self._entities[number]

    def of(self, kind: str) -> dict[int, Entity]:
        if kind not in self._by_pattern:
            numbers = (n for name, some in self._by_kind.items() if re.fullmatch(kind, name) for n in some)
            self._by_pattern[kind] = {number: self._entities[number] for number in sorted(numbers)}
        return self._by_pattern[kind]

    def follow(self, number: int, *kinds: str) -> list[int]:
        """What an entity refers to that is of the first kind; what those refer to of the second; and so on."""
        found = [number] if number in self._entities else []
        for kind in kinds:
            wanted = self.of(kind)
            found = [other for each in found for other in self._entities[each].references if other in wanted]
        return found

    def edited(self, texts: Mapping[int, str]) -> str:
        """The file, with other texts for some of its entities."""

        def pieces() -> Iterator[str]:
            position = 0
            for (start, end), text in sorted((self._entities[number].span, text) for number, text in texts.items()):
                yield from (self._text[position:start], text)
                position = end
            yield self._text[position:]

        return "".join(pieces())
