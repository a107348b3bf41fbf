"""The container of a glTF or GLB file, and its arrays: strided, sparse, quantised or compressed."""

import base64
import json
import struct
from pathlib import Path
from typing import Any

import DracoPy
import numpy as np

from berthsight.cad.formats.scene import LARGEST_FILE_BYTES, require_within_limits
from berthsight.cad.formats.surfaces import Assets
from berthsight.datasets.text import parse_json, read_bytes, read_text
from berthsight.errors import InputError
from berthsight.numerics.arrays import Array

_DTYPES = {5120: "i1", 5121: "u1", 5122: "<i2", 5123: "<u2", 5125: "<u4", 5126: "<f4"}
_WIDTHS = {"SCALAR": 1, "VEC2": 2, "VEC3": 3, "VEC4": 4, "MAT4": 16}
_MESHOPT = ("EXT_meshopt_compression", "KHR_meshopt_compression")


class GltfArrays:
    def __init__(self, path: Path, content: bytes) -> None:
        self.path, self.assets = path, Assets(path)
        self._buffers: dict[int, bytes] = {}
        self._views: dict[int, bytes] = {}
        if content[:4] == b"glTF":
            version, length, text_length = struct.unpack_from("<III", content.ljust(16, b"\xff"), 4)
            if len(content) < length:
                raise InputError(f"{path} is cut short at {len(content):,} bytes; copy or export it again")
            if version != 2:
                raise InputError(f"{path} is glTF {version}; export it as glTF 2")
            header, self._binary = json.loads(content[20 : 20 + text_length]), content[28 + text_length : length]
        elif path.suffix.lower() == ".glb":
            raise InputError(f"{path} is not a GLB file: it does not begin with 'glTF'")
        else:
            header, self._binary = parse_json(read_text(path, LARGEST_FILE_BYTES), path), b""
        self.header: dict[str, Any] = _with_integers(header)

    def accessor(self, index: int) -> Array:
        """(count, width), as floats if the accessor is normalised."""
        accessor = self.header["accessors"][index]
        count, width = accessor["count"], _WIDTHS[accessor["type"]]
        require_within_limits(self.path, count // 3)
        if "bufferView" in accessor:
            values = self._rows(accessor, accessor["componentType"], count, width)
        elif "sparse" in accessor:
            values = np.zeros((count, width), dtype=_DTYPES[accessor["componentType"]])
        else:
            used = ", ".join(self.header.get("extensionsRequired", ())) or "none is named"
            raise InputError(
                f"{self.path} decodes to zeros: an array has no data, or is in a compression that is not known "
                f"({used}); export it again without compression"
            )
        if sparse := accessor.get("sparse"):
            where = self._rows(sparse["indices"], sparse["indices"]["componentType"], sparse["count"], 1)
            values[where[:, 0]] = self._rows(sparse["values"], accessor["componentType"], sparse["count"], width)
        return _normalised(values, accessor)

    def is_zeros(self, index: int) -> bool:
        """An accessor with no data is zeros, which a morph target may mean."""
        return not self.header["accessors"][index].keys() & {"bufferView", "sparse"}

    def primitive(self, primitive: dict[str, Any], names: set[str]) -> tuple[dict[str, Array], Array | None]:
        """Those of the named attributes that a primitive has, and its indices."""
        wanted = {name: index for name, index in primitive["attributes"].items() if name in names}
        draco = primitive.get("extensions", {}).get("KHR_draco_mesh_compression")
        if draco is None:
            indices = self.accessor(primitive["indices"]).ravel() if "indices" in primitive else None
            return {name: self.accessor(index) for name, index in wanted.items()}, indices
        require_within_limits(self.path, self.header["accessors"][primitive["attributes"]["POSITION"]]["count"] // 3)
        decoded, attributes = DracoPy.decode(self.view(draco["bufferView"])), {}
        for name, index in wanted.items():
            if name in draco["attributes"]:
                values = decoded.get_attribute_by_unique_id(draco["attributes"][name])["data"]
                attributes[name] = _normalised(np.asarray(values), self.header["accessors"][index])
            else:
                attributes[name] = self.accessor(index)
        return attributes, np.asarray(decoded.faces).ravel()

    def view(self, index: int) -> bytes:
        if index not in self._views:
            view = self.header["bufferViews"][index]
            packed = next((table for name, table in view.get("extensions", {}).items() if name in _MESHOPT), None)
            self._views[index] = self._unpacked(packed) if packed else self._slice(view)
        return self._views[index]

    def _rows(self, source: dict[str, Any], component: int, count: int, width: int) -> Array:
        dtype = np.dtype(_DTYPES[component])
        stride = self.header["bufferViews"][source["bufferView"]].get("byteStride") or width * dtype.itemsize
        content, offset = self.view(source["bufferView"]), source.get("byteOffset", 0)
        return np.ndarray((count, width), dtype, content, offset, (stride, dtype.itemsize)).copy()

    def _slice(self, view: dict[str, Any]) -> bytes:
        index, start = view["buffer"], view.get("byteOffset", 0)
        if index not in self._buffers:
            self._buffers[index] = self._buffer(self.header["buffers"][index].get("uri"))
        if start + view["byteLength"] > len(self._buffers[index]):
            raise InputError(f"{self.path}: its buffer is cut short at {len(self._buffers[index]):,} bytes")
        return self._buffers[index][start : start + view["byteLength"]]

    def _buffer(self, uri: str | None) -> bytes:
        source = self._binary if uri is None else embedded(uri)
        if isinstance(source, bytes):
            return source
        if (file := self.assets.find(source)) is None:
            raise InputError(f"{self.path} keeps its vertices in {source}, which is missing; put it beside the file")
        return read_bytes(file, LARGEST_FILE_BYTES)

    def _unpacked(self, packed: dict[str, Any]) -> bytes:
        try:
            import meshoptimizer
        except ImportError as error:
            raise InputError(
                f"{self.path} is compressed with meshopt. Install its decoder (pip install 'berthsight[meshopt]'), or "
                f"convert the file: npx @gltf-transform/cli copy {self.path.name} plain.glb"
            ) from error
        count, stride, content = packed["count"], packed["byteStride"], self._slice(packed)
        require_within_limits(self.path, count // 3)
        if packed["mode"] != "ATTRIBUTES":
            triangles = packed["mode"] == "TRIANGLES"
            decode = meshoptimizer.decode_index_buffer if triangles else meshoptimizer.decode_index_sequence
            return decode(count, 4, content).astype(f"<u{stride}").tobytes()
        values = meshoptimizer.decode_vertex_buffer(count, stride, content)
        # The remaining filters are for normals and colours, and do not change the shape.
        if packed.get("filter") == "EXPONENTIAL":
            values = meshoptimizer.decode_filter_exp(values, count, stride)
        elif packed.get("filter") == "QUATERNION":
            values = meshoptimizer.decode_filter_quat(values, count, stride)
        return values.tobytes()


def embedded(uri: str) -> str | bytes:
    """The bytes of a `data:` URI, or else the file's name."""
    return base64.b64decode(uri.partition(",")[2]) if uri.startswith("data:") else uri


def _with_integers(value: Any) -> Any:
    """glTF lets an index or a count be written as 12.0."""
    if isinstance(value, dict):
        return {key: _with_integers(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_with_integers(item) for item in value]
    return int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 2**53 else value


def _normalised(values: Array, accessor: dict[str, Any]) -> Array:
    if not accessor.get("normalized") or values.dtype.kind == "f":
        return values
    return np.maximum(values / np.iinfo(_DTYPES[accessor["componentType"]]).max, -1)
