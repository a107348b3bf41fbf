"""The built-in targets' models, each trained once and then kept in the user's cache folder."""

import hashlib
import logging
import os
import sys
from contextlib import suppress
from pathlib import Path

from berthsight.errors import InputError
from berthsight.geometry.mesh import Mesh
from berthsight.models.distance_field import build_distance_field
from berthsight.models.model import TargetModel
from berthsight.models.model_file import load_model, save_model
from berthsight.numerics.ahead import compiling_ahead
from berthsight.simulation.mission import prepare
from berthsight.simulation.scenario import Scenario
from berthsight.training.progress import shown_steps
from berthsight.training.telescope import built_in_target
from berthsight.warm_up import warm_up_pilot

# A model depends on the code of these packages alone.
_TRAINING_PACKAGES = "numerics geometry models fitting vision tracking datasets cad rendering training"

_log = logging.getLogger(__name__)


def check_on_built_in(scenario: Scenario) -> None:
    """Refuse a scenario that cannot be flown to its built-in target, without waiting for the training."""
    target = built_in_target(scenario.target.built_in)
    field = build_distance_field(target.mesh, target.hinges)
    prepare(scenario, target.mesh, field, target.ports, target.hinges, target.tolerances_m, target.markers)


def telescope_model() -> TargetModel:
    return built_in_model("telescope")


def built_in_model(name: str) -> TargetModel:
    path = _cache_path(name)
    with suppress(InputError):
        return load_model(path)
    from berthsight.training.trainer import train

    target = built_in_target(name)
    wait = "a few minutes" if target.hinges else "about a minute"
    print(f"Training the built-in {name}. This takes {wait}, once.", file=sys.stderr, flush=True)
    with compiling_ahead([_warm_up_pilot], target.mesh), shown_steps() as progress:
        model = train(target, progress=progress)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        save_model(model, path)
        return load_model(path)
    except (OSError, InputError) as error:
        _log.warning("the model could not be kept for next time: %s", error)
        return model


def _warm_up_pilot(mesh: Mesh) -> None:
    warm_up_pilot(mesh, build_distance_field(mesh))


def _cache_path(name: str) -> Path:
    digest, root = hashlib.sha256(), Path(__file__).parents[1]
    for package in _TRAINING_PACKAGES.split():
        for file in sorted((root / package).rglob("*")):
            if file.is_file() and "__pycache__" not in file.parts:
                digest.update(file.read_bytes())
    cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    return cache / "berthsight" / "models" / f"{name}-{digest.hexdigest()[:16]}.model"
