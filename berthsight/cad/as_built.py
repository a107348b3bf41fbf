"""The craft that rendered frames show, which need not be the one that a model was trained on."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from berthsight.cad.formats.reader import READERS
from berthsight.cad.target_file import load_target
from berthsight.errors import InputError
from berthsight.geometry.mesh import Mesh
from berthsight.models.model_file import load_model
from berthsight.models.target import Marker, Port, Target

# Bounding boxes that differ by more than this share of the radius are of two craft, two units or two frames.
_UNLIKE_RADII = 0.3

_log = logging.getLogger(__name__)


def load_craft(source: Path, units: str | None = None, scale: float | None = None) -> Target:
    """From a mesh, a target file or a model."""
    if source.suffix.lower() in (*READERS, ".toml"):
        return load_target(source, units, scale)
    model = load_model(source)
    if units or scale is not None:
        raise InputError(f"{source} is a model, already in metres; --units and --scale are for a mesh")
    return Target(model.name, model.mesh, model.ports, hinges=model.hinges, markers=model.markers)


def port_as_built(craft: Target, drawn: Port) -> Port:
    """The craft's own of that name. On a craft that declares no port, it is where the model has it."""
    found = next((port for port in craft.ports if port.name == drawn.name), None)
    if found is None and craft.ports:
        known = ", ".join(repr(port.name) for port in craft.ports)
        raise InputError(f"{craft.name}, the craft as built, has no port named {drawn.name!r}; it has {known}")
    return found or drawn


def marked_as_built(craft: Target, drawn: tuple[Marker, ...]) -> Target:
    """A craft that declares no marker has the model's."""
    return craft if craft.markers or not drawn else replace(craft, markers=drawn)


def warn_if_unlike(craft: Target, drawn: Mesh) -> None:
    """It is only a warning, since showing a model the wrong craft is a fair test."""
    if np.abs(craft.mesh.bounds - drawn.bounds).max() > _UNLIKE_RADII * drawn.radius:
        _log.warning(
            "%s, the craft as built, spans %s to %s m, and the model's mesh %s to %s m; they should share a body "
            "frame, so give it its units and its place in a target file",
            *(craft.name, *craft.mesh.bounds.round(2).tolist(), *drawn.bounds.round(2).tolist()),
        )
