"""Flags of the commands that follow a run: its bag, settings, server and viewer."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from berthsight.errors import InputError

if TYPE_CHECKING:
    from berthsight.datasets.bags.bag import Bag
    from berthsight.reporting.viewer import Viewer
    from berthsight.settings import Settings

Topic = Annotated[str | None, typer.Option("--topic", metavar="NAME", help="Which of a ROS bag's image topics.")]
SettingsFile = Annotated[
    Path | None,
    typer.Option("--settings", metavar="FILE.toml", help="The port, chaser, sensors, plan, limits and uncertainty."),
]
Sensors = Annotated[
    list[str] | None,
    typer.Option("--sensor", metavar="NAME=FOLDER|VIDEO|TOPIC", help="Where a sensor of the settings is read from."),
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


def sensor_places(flags: list[str] | None) -> dict[str, str]:
    """By the sensors' names."""
    places: dict[str, str] = {}
    for flag in flags or ():
        name, _, place = flag.partition("=")
        # An address may hold a password, so it is not repeated.
        if "://" in flag:
            raise InputError("--sensor cannot read a stream; give it NAME=FOLDER, NAME=VIDEO or NAME=TOPIC")
        if not (name and place):
            raise InputError(f"--sensor takes NAME=FOLDER, NAME=VIDEO or NAME=TOPIC, not {flag!r}")
        if name in places:
            raise InputError(f"--sensor gives {name!r} twice")
        # Not every shell expands a ~ that follows an equals sign.
        places[name] = os.path.expanduser(place)
    return places


def settings_under_flags(
    file: Path | None, places: dict[str, str], bag: Bag | None, method: str, focal_sigma: float, centre_sigma: float
) -> Settings:
    from berthsight.settings import Settings
    from berthsight.vision.measurement import Method

    settings = Settings()
    if file is not None:
        from berthsight.datasets.readings.sources import SensorSources
        from berthsight.settings_file import settings_from

        settings = settings_from(file, {}, SensorSources(places, bag).lens_of)
    stated = settings.uncertainty
    return replace(
        settings,
        method=settings.method if method == "auto" else Method(method),
        uncertainty=replace(
            stated,
            focal_share=focal_sigma or stated.focal_share,
            principal_point_px=centre_sigma or stated.principal_point_px,
        ),
    )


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
