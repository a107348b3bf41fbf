"""A COLLADA file's elements by their addresses, in it or in the files that it links to, and its arrays."""

from __future__ import annotations

from collections import defaultdict
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from berthsight.cad.formats.scene import LARGEST_FILE_BYTES, require_within_limits
from berthsight.cad.formats.surfaces import Assets
from berthsight.cad.formats.xml_text import Element, numbers, parse_xml, tag
from berthsight.datasets.text import read_bytes
from berthsight.errors import InputError
from berthsight.numerics.arrays import Array


class Document:
    def __init__(self, path: Path, content: bytes, opened: dict[Path, Document]) -> None:
        self.path, self.assets, self.root, self._opened = path, Assets(path), parse_xml(path, content), opened
        if tag(self.root) != "COLLADA":
            raise InputError(f"{path} is not a COLLADA file: it begins with <{tag(self.root)}>")
        opened[path.resolve()] = self
        # Exporters give one id to elements of different kinds, and to the sources of different geometries.
        self._by_id: dict[str, list[Element]] = defaultdict(list)
        for element in self.root.iterfind(".//*[@id]"):
            self._by_id[element.get("id")].append(element)
        self._tables: dict[Element, Array] = {}

    def has(self, url: str) -> bool:
        return any(each.removeprefix("#") in self._by_id for each in (url, unquote(url)))

    def find(self, url: str, *kinds: str) -> tuple[Document, Element]:
        """The element of one of those kinds at `#id`, a bare `id` or `file#id`, and the document that holds it."""
        name, _, identifier = (
            ("", "", url) if url in self._by_id else url.partition("#") if "#" in url else ("", "", url)
        )
        document = self._linked(name) if name else self
        for element in (*document._by_id.get(identifier, ()), *document._by_id.get(unquote(identifier), ())):
            if tag(element) in kinds:
                return document, element
        raise ValueError(f"the {kinds[0]} {url.removeprefix('#')!r} is missing")

    def nearest(self, user: Element, kind: str) -> Element:
        """What the `source` attribute of `user` points at."""
        url, scope = user.get("source", ""), set(list(user.iterancestors())[:2])
        near = (each for each in self._by_id.get(url.removeprefix("#"), ()) if tag(each) == kind)
        found = next((each for each in near if each.getparent() in scope), None)
        return self.find(url, kind)[1] if found is None else found

    def table(self, user: Element) -> Array:
        """(count, width) numbers of an input's source, as its accessor lays them out."""
        source = self.nearest(user, "source")
        if source not in self._tables:
            accessor, array = source.find("{*}technique_common/{*}accessor"), source.find("{*}float_array")
            array = source.find("{*}int_array") if array is None else array
            if accessor is None:
                raise ValueError(f"the source {source.get('id')!r} has no accessor")
            values = numbers((self.nearest(accessor, "float_array") if array is None else array).text)
            stride, offset = int(accessor.get("stride", 1)), int(accessor.get("offset", 0))
            require_within_limits(self.path, len(values) // stride // 3)
            names = [param.get("name") for param in accessor.iterfind("{*}param")]
            # A parameter with no name is skipped. A matrix is one parameter for its whole stride.
            columns = [at for at, name in enumerate(names[:stride]) if name] if len(names) > 1 else []
            columns = columns or list(range(stride))
            starts = np.arange(offset, len(values) - columns[-1], stride)
            self._tables[source] = values[starts[:, None] + columns]
        return self._tables[source]

    def words(self, user: Element) -> list[str]:
        arrays = (child for child in self.nearest(user, "source") if tag(child).endswith("_array"))
        return [word for array in arrays for word in (array.text or "").split()]

    def _linked(self, name: str) -> Document:
        if (file := self.assets.find(name)) is None:
            raise InputError(f"{self.path} keeps a part in {name}, which is missing; put it beside the file")
        return self._opened.get(file.resolve()) or Document(file, read_bytes(file, LARGEST_FILE_BYTES), self._opened)


def inputs(element: Element) -> dict[str, Element]:
    """The first input of each semantic."""
    return {each.get("semantic"): each for each in reversed(element.findall("{*}input"))}
