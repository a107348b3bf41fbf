"""Every number that a campaign was flown with, as rows of a name and a value."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass

import numpy as np

from berthsight.geometry.mask import Mask
from berthsight.geometry.pose import Pose
from berthsight.simulation.mission import Mission
from berthsight.simulation.told import replaced_keys
from berthsight.simulation.world import SUN_SPREAD_RAD

Rows = list[tuple[str, str]]
# These tables of a scenario are shown as the settings that they became.
_TOLD = {"plan", "limits", "uncertainty"}


def flown(mission: Mission) -> dict[str, Rows]:
    """By the title of each table."""
    scenario, layout = mission.scenario, mission.approach.layout
    document = scenario.model_dump(exclude=_TOLD)
    document["camera"]["glare"] = scenario.shows_sun
    if scenario.target.model:
        document["target"]["built_in"] = None
    if scenario.dispersion.sun_deg is None:
        document["dispersion"]["sun_deg"] = math.degrees(SUN_SPREAD_RAD)
    if scenario.camera.calibration:
        document["camera"] |= dict.fromkeys(("width", "height", "focal_px"))
    for name in ("fault", "command", "sensor"):
        document[name] = [each.model_dump(exclude_defaults=True) for each in getattr(scenario, name)]
    told = {"camera": mission.camera, **vars(mission.settings)}
    told["as laid out"] = {"keep_out_radius_m": layout.keep_out_m, "hold_points_m": mission.approach.hold_ranges_m}
    mountings = ("probe_m", "camera_m") if scenario.settings else ()
    vehicle = {name: value for name, value in vars(mission.vehicle).items() if name not in mountings}
    rig = {
        each.name: {
            "period_s": each.period * scenario.step_s,
            "returns": None if each.kind == "camera" else each.returns,
        }
        for each in mission.instruments
    }
    replaced = replaced_keys(scenario)
    return {
        "The scenario, with its defaults": [row for row in _rows(document) if row[0] not in replaced],
        "What the service was told": list(_rows(told)),
        "The true chaser": list(_rows(vehicle | {"sensor": rig})),
    }


def _rows(value: object, name: str = "") -> Iterator[tuple[str, str]]:
    if isinstance(value, Pose):
        value = {"position_m": value.translation, "quaternion_wxyz": value.quaternion_wxyz}
    elif is_dataclass(value):
        value = {each.name: getattr(value, each.name) for each in fields(value)}
    elif isinstance(value, list | tuple) and not all(isinstance(each, int | float) for each in value):
        value = {str(number): each for number, each in enumerate(value, 1)}
    if isinstance(value, Mapping):
        for key, each in value.items():
            yield from _rows(each, f"{name}.{key}" if name else key)
    elif isinstance(value, bool):
        yield name, str(value).lower()
    elif isinstance(value, float) and name.endswith(("_rad", "_rad_s")) and name != "orbit_rate_rad_s":
        yield "_deg".join(name.rsplit("_rad", 1)), f"{math.degrees(value):.6g}"
    elif isinstance(value, int | float | list | tuple | np.ndarray):
        if np.size(value):
            yield name, ", ".join(f"{each + 0:.6g}" for each in np.ravel(value))
    elif value is not None:
        yield name, "given" if isinstance(value, Mask) else str(value)
