"""glTF and GLB: checks the container, and keeps what trimesh's reader would drop."""

import io
import json
import math
import struct
from pathlib import Path
from typing import Any

import numpy as np
import trimesh

from berthsight.errors import InputError
from berthsight.training.cad_colours import Paint

_UNREAD_COMPRESSIONS = {"EXT_meshopt_compression", "KHR_meshopt_compression"}


def read_gltf(path: Path, content: bytes) -> tuple[trimesh.Scene, dict[str, Paint]]:
    """The scene, and its materials' exact colours and texture transforms by material name."""
    binary = content[:4] == b"glTF"
    header, rest = _split(path, content) if binary else (json.loads(content), b"")
    if compression := _UNREAD_COMPRESSIONS.intersection(header.get("extensionsRequired", ())):
        raise InputError(
            f"{path} is compressed with {compression.pop()}, which cannot be read here; unpack it with "
            f"`npx @gltf-transform/cli dequantize {path.name} plain.glb` and train on that"
        )
    paints = {}
    for index, material in enumerate(header.get("materials", ())):
        material["name"] = f"material {index}"
        paints[material["name"]] = _paint(material)
    text = json.dumps(header).encode()
    if binary:
        text += b" " * (-len(text) % 4)
        text = struct.pack("<4sIII4s", b"glTF", 2, 20 + len(text) + len(rest), len(text), b"JSON") + text + rest
    resolver = trimesh.resolvers.FilePathResolver(str(path))
    return trimesh.load_scene(io.BytesIO(text), "glb" if binary else "gltf", resolver, process=False), paints


def _split(path: Path, content: bytes) -> tuple[dict[str, Any], bytes]:
    version, length, text_length = struct.unpack_from("<III", content.ljust(16, b"\xff"), 4)
    if len(content) < length:
        raise InputError(f"{path} is cut short at {len(content):,} bytes; copy or export it again")
    if version != 2:
        raise InputError(f"{path} is glTF {version}; export it as glTF 2")
    return json.loads(content[20 : 20 + text_length]), content[20 + text_length : length]


def _paint(material: dict[str, Any]) -> Paint:
    surface = material.get("pbrMetallicRoughness", {})
    transform = surface.get("baseColorTexture", {}).get("extensions", {}).get("KHR_texture_transform", {})
    cosine, sine = math.cos(transform.get("rotation", 0)), math.sin(transform.get("rotation", 0))
    linear = np.array([[cosine, sine], [-sine, cosine]]) * transform.get("scale", (1, 1))
    colour = np.array(surface.get("baseColorFactor", (1, 1, 1))[:3], dtype=float)
    return Paint(colour, np.column_stack((linear, transform.get("offset", (0, 0)))))
