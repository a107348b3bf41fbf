"""Finding the mesh that a URDF names, as ROS would. Many packages have a `base_link.stl`, so a name is not enough."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from urllib.parse import unquote

from berthsight.cad.formats.surfaces import Assets
from berthsight.cad.formats.xml_text import parse_xml
from berthsight.datasets.text import MEGABYTE, read_bytes
from berthsight.errors import InputError

_IN_PACKAGE = re.compile(r"(?:(?:package|model)://+|(?:file://)?\$\(find\s+)([^/)]+)\)?/+(.*)")
# A URDF lies no deeper than this in its own package.
_OWN_LEVELS = 3


class MeshFinder:
    def __init__(self, assets: Assets, names: Iterable[str]) -> None:
        """`names` are those of all the file's visual meshes."""
        self._assets, self._above = assets, list(Path(os.path.abspath(assets.path)).parents)
        packages = {named[1] for name in names if (named := _IN_PACKAGE.fullmatch(_plain(name)))}
        self._folders = {package: [*filter(Path.is_dir, self._places(package))] for package in packages}
        self._named_as: dict[Path, tuple[str, bool]] = {}

    def find(self, name: str, line: int) -> Path:
        place = f"{self._assets.path}, line {line}: the mesh {name!r} is missing"
        if packaged := _IN_PACKAGE.fullmatch(name := _plain(name)):
            package, rest = packaged.groups()
            file = _first(self._folders[package], rest)
            stand_in = None
            if not file and self._may_be_own(package):
                stand_in = _first(self._above[:_OWN_LEVELS], rest) or self._assets.find(rest)
            cure = f"put the package {package} around or beside the file, or its parent folder on ROS_PACKAGE_PATH"
            if self._folders[package]:
                cure = f"the package {package}, in {self._folders[package][0]}, has no such file"
        else:
            file = _first(self._above[:2], name.removeprefix("file://"))
            stand_in = None if file or not name else self._assets.find(name) or Assets(self._above[0]).find(name)
            cure = "give its path from this file's folder"
        if not (found := file or stand_in):
            raise InputError(f"{place}; {cure}")
        earlier, stood_in = self._named_as.setdefault(found.resolve(), (name, not file))
        if earlier != name and (stood_in or not file):
            raise InputError(f"{place}, or else {earlier!r} is: {found} cannot be both; {cure}")
        if not file:
            missing = f"the package {packaged[1]}" if packaged else f"the folder {os.path.dirname(name)}"
            self._assets.warn(f"{missing} is not found, so meshes of the same names are taken from {found.parent}")
        return found

    def _may_be_own(self, package: str) -> bool:
        """Whether the URDF may have been copied out of it: nothing says that the folder around is another package."""
        own = self._above[:_OWN_LEVELS]
        others = (folders for name, folders in self._folders.items() if name != package)
        return not (
            self._folders[package]
            or any(map(_package_name, own))
            or any(not folders or set(folders) & set(own) for folders in others)
        )

    def _places(self, package: str) -> Iterator[Path]:
        """Nearest first. A package's name is in its `package.xml`, whatever its folder is called."""
        for folder in self._above:
            yield from (folder / package, folder / "src" / package, folder / "share" / package)
        roots = [Path(each) for each in os.environ.get("ROS_PACKAGE_PATH", "").split(os.pathsep) if each]
        for root in roots:
            yield from (root / package, *([root] if root.name == package else []), *sorted(root.glob(f"*/{package}")))
        for prefix in filter(None, os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep)):
            yield Path(prefix, "share", package)
        sources = [folder for folder in self._above if folder.name == "src"]
        own = [folder for folder in self._above if (folder / "package.xml").is_file()][:1]
        manifests = [file for folder in own for file in sorted(folder.parent.glob("*/package.xml"))]
        for root, depth in ((root, depth) for root in (*sources, *roots) for depth in range(3)):
            manifests += sorted(root.glob("*/" * depth + "package.xml"))
        yield from (file.parent for file in manifests if _package_name(file.parent) == package)


def _plain(name: str) -> str:
    return name.strip().replace("\\", "/")


def _package_name(folder: Path) -> str:
    with suppress(InputError, UnicodeError):
        file = folder / "package.xml"
        return (parse_xml(file, read_bytes(file, MEGABYTE)).findtext("name") or "").strip()
    return ""


def _first(folders: Iterable[Path], relative: str) -> Path | None:
    """Allows for URL escapes, and for Windows's disregard of case."""
    for file in (folder / spelling for folder in folders for spelling in (relative, unquote(relative))):
        alike = (each for each in sorted(file.parent.glob("*")) if each.name.casefold() == file.name.casefold())
        if found := file if file.is_file() else next(filter(Path.is_file, alike), None):
            return found
    return None
