"""The trained model of a target."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from berthsight.geometry.edges import MeshEdges
from berthsight.geometry.hinges import Hinge, Linkage
from berthsight.geometry.mesh import Mesh
from berthsight.geometry.sphere import Sphere, geodesic_sphere
from berthsight.models.confidence import CUES, DEFAULT_MONITOR, NETWORK_CUES, Calibration, Monitor
from berthsight.models.distance_field import DistanceField
from berthsight.models.network import Network
from berthsight.models.target import Marker, Port, Symmetry
from berthsight.models.trees import Trees
from berthsight.models.views import PartViews, Signatures, Views
from berthsight.numerics.arrays import Array

_Table = TypeVar("_Table")


@dataclass(frozen=True, eq=False)
class TargetModel:
    """All that serving needs to know of a target, as plain arrays."""

    name: str
    mesh: Mesh
    ports: tuple[Port, ...]
    ignored_symmetries: tuple[Symmetry, ...]
    """Declared by the user: poses that differ by one of these are the same answer."""
    symmetries: tuple[Symmetry, ...]
    """Found by the trainer."""
    twins: Array
    """(k, 3, 4) turns and reflections of the body frame that lay much of the surface on itself."""
    lookalikes: Array
    """(j, 3, 4) turns that lay shape and paint on themselves, so that no image can tell. They are not in `twins`."""
    ambiguity: Array
    """(nodes,) 0 to 1: how fully the shape seen from each node is matched by a turned twin."""
    telltales: Array
    """(nodes, t) int16: each view's discriminative points, which no near symmetry lays on the surface."""
    edges: MeshEdges
    views: Views
    signatures: Signatures
    trees: Trees
    distance_field: DistanceField
    calibration: Calibration
    """For every term of evidence that the model has, its network's among them."""
    seed: int
    checksum: str = field(default="", metadata={"stored": False})
    """SHA-256 of the file's content, in hexadecimal; empty for a model that was not loaded from one."""
    network: Network | None = field(default=None, metadata={"since": 2})
    hinges: tuple[Hinge, ...] = field(default=(), metadata={"since": 2, "optional": True})
    """The free ones. `mesh` and all that is made from it have them at their stored angles."""
    part_views: PartViews | None = field(default=None, metadata={"since": 2, "optional": True})
    """Given if it has hinges."""
    monitor: Monitor = field(default=DEFAULT_MONITOR, metadata={"since": 3})
    tolerances_m: Array | None = field(default=None, metadata={"since": 3, "optional": True})
    """(faces,) float32 standard deviations of the mesh's error, with 0 for exact; None if none was stated."""
    markers: tuple[Marker, ...] = field(default=(), metadata={"since": 3, "optional": True})
    _tables: dict[Any, Any] = field(default_factory=dict, init=False, repr=False, metadata={"stored": False})

    def __getstate__(self) -> dict[str, Any]:
        """Another process makes its own tables. A running network cannot be sent to it."""
        return self.__dict__ | {"_tables": {}}

    @property
    def sphere(self) -> Sphere:
        return geodesic_sphere()

    @property
    def linkage(self) -> Linkage:
        return self.derived(_linkage)

    def derived(self, build: Callable[[TargetModel], _Table]) -> _Table:
        """`build(self)`, worked out once. For tables that follow from the views and so need not be stored."""
        if build not in self._tables:
            self._tables[build] = build(self)
        return self._tables[build]  # type: ignore[no-any-return]


def _linkage(model: TargetModel) -> Linkage:
    return Linkage(model.mesh, model.hinges)


def cue_names(model: TargetModel) -> tuple[str, ...]:
    """In the order of its calibration's weights."""
    return CUES if model.network is None else CUES + NETWORK_CUES


def without_network(model: TargetModel) -> TargetModel:
    """The model as it was before it was given a network."""
    if model.network is None:
        return model
    return _lesser(model, (False, bool(model.markers)), network=None, calibration=model.network.unaided)


def without_markers(model: TargetModel) -> TargetModel:
    return _lesser(model, (model.network is not None, False), markers=()) if model.markers else model


def _lesser(model: TargetModel, keeps: tuple[bool, bool], **changes: Any) -> TargetModel:
    """All such share the model's tables, and are kept among them by whether they have its network and its markers."""
    if keeps not in model._tables:
        lesser = replace(model, **changes)
        object.__setattr__(lesser, "_tables", model._tables)
        model._tables[keeps] = lesser
    return model._tables[keeps]  # type: ignore[no-any-return]
