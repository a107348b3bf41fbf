"""A whole training, as the command and the Python function both ask for it."""

from pathlib import Path

from berthsight.cad.target_file import load_target
from berthsight.errors import InputError
from berthsight.models.model import TargetModel
from berthsight.models.model_file import is_model_file, load_model
from berthsight.models.target import Target
from berthsight.training import trainer
from berthsight.training.network.options import NetworkOptions
from berthsight.training.network.trainer import add_network
from berthsight.training.steps import Progress, unwatched


def read_source(
    source: Path | TargetModel, units: str | None, scale: float | None, network: bool, tolerance_m: float | None = None
) -> Target | TargetModel:
    """A mesh or a target file; or a model, which is only given a network."""
    if isinstance(source, Path) and not is_model_file(source):
        return load_target(source, units, scale, tolerance_m)
    name = source if isinstance(source, Path) else source.name
    if not network:
        raise InputError(f"{name} is a trained model; --network, or network=True, gives it a network")
    if units is not None or scale is not None:
        raise InputError(f"{name} is a trained model, whose size is settled; leave out the units and the scale")
    if tolerance_m is not None:
        raise InputError(f"{name} is a trained model, whose tolerance is settled; to change it, train from the mesh")
    return load_model(source) if isinstance(source, Path) else source


def run_job(
    start: Target | TargetModel, network: NetworkOptions | None, seed: int, progress: Progress = unwatched
) -> TargetModel:
    model = trainer.train(start, seed=seed, progress=progress) if isinstance(start, Target) else start
    return model if network is None else add_network(model, network, seed, progress)
