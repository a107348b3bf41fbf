"""Flags of the commands that follow a run: its bag, settings, server and viewer."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from berthsight.reporting.viewer import Viewer

Topic = Annotated[str | None, typer.Option("--topic", metavar="NAME", help="Which of a ROS bag's image topics.")]
SettingsFile = Annotated[
    Path | None, typer.Option("--settings", metavar="FILE.toml", help="The port, chaser, plan, limits and uncertainty.")
]
ServerAddress = Annotated[
    str | None,
    typer.Option("--server", metavar="HOST:PORT", help="Send the frames to this server, which has the same model."),
]
View = Annotated[
    str | None,
    typer.Option(
        "--view",
        metavar="[FILE.rrd|PORT]",
        help="Show the run in Rerun: in a window, in a file, or in the viewer at that port of this machine.",
    ),
]


def with_bare_view(arguments: Sequence[str]) -> list[str]:
    """`--view` may have no value, which the parser does not allow."""
    followers = [*arguments[1:], "-"]
    bare = (this == "--view" and after.startswith("-") for this, after in zip(arguments, followers, strict=False))
    return ["--view=live" if is_bare else this for this, is_bare in zip(arguments, bare, strict=True)]


def viewer(view: str | None) -> AbstractContextManager[Viewer | None]:
    if view is None:
        return nullcontext()
    from berthsight.reporting.viewer import Viewer

    return Viewer(view)
