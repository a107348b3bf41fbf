"""The built-in targets, made of primitives: a small space telescope, a drawing of it, and a relay whose wings turn."""

from functools import cache
from importlib import resources

from berthsight.cad.target_file import load_target
from berthsight.models.target import Target


def telescope() -> Target:
    """About 5.6 m long, with the port "aft" at the body frame's -x end."""
    return built_in_target("telescope")


@cache
def built_in_target(name: str) -> Target:
    with resources.as_file(resources.files(__package__) / f"{name}.toml") as path:
        return load_target(path)
