"""The built-in target: a small space telescope, made of primitives."""

from functools import cache
from importlib import resources

from berthsight.models.target import Target
from berthsight.training.target_file import load_target


@cache
def telescope() -> Target:
    """About 5.6 m long, with the port "aft" at the body frame's -x end."""
    with resources.as_file(resources.files(__package__) / "telescope.toml") as path:
        return load_target(path)
