"""Why a mission cannot be flown, and what would pass."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from berthsight.errors import InputError
from berthsight.guidance.approach import spin_is_too_fast
from berthsight.numerics.vectors import vector3
from berthsight.simulation.vehicles import PROMISED_THRUST

if TYPE_CHECKING:
    from berthsight.simulation.mission import Mission

# Each limit that a spin can exceed, with the number of the layout that grows in proportion to it.
_SPIN_LIMITS = {"rate_rad_s": "rate_rad_s", "speed_m_s": "cruise_m_s", "acceleration_m_s2": "braking_m_s2"}

_log = logging.getLogger(__name__)


def check_mission(mission: Mission) -> None:
    scenario, settings, vehicle = mission.scenario, mission.settings, mission.vehicle
    _check_start(mission)
    _check_thrust(mission)
    _check_spin(mission)
    _warn_of_coarse_pulses(mission)
    if vehicle.propellant_kg > vehicle.mass_kg / 2:
        raise InputError(f"chaser.propellant_kg is over half the chaser's {vehicle.mass_kg:g} kg")
    resumes = scenario.operator.resumes_after_s or any(command.kind == "resume" for command in scenario.command)
    if settings.plan.wait_for_resume and not resumes:
        raise InputError(
            "plan.wait_for_resume would wait for ever; "
            'set operator.resumes_after_s, or add a [[command]] of kind "resume"'
        )
    if settings.plan.advisory:
        raise InputError("plan.advisory has no hold points or keep-out zone, and must not be flown; leave it out")
    if (lifetime_s := settings.limits.lifetime_s) <= 1 / scenario.camera.fps:
        raise InputError(
            f"limits.lifetime_s is {lifetime_s:g}, so each correction would expire before the next frame; make it "
            f"over {1 / scenario.camera.fps:g}, or camera.fps over {_above(1 / lifetime_s):g}"
        )
    if settings.orbit_rate_rad_s and not scenario.chaser.reports_motion:
        raise InputError("an orbit_rate_rad_s needs the chaser's motion; leave out that or chaser.reports_motion")
    if scenario.lamp and scenario.camera.renderer != "raster":
        raise InputError('only camera.renderer = "raster" draws a [lamp]')
    if scenario.dispersion.mesh and (mission.craft.tolerances_m is None or not mission.craft.tolerances_m.any()):
        whose = "the craft as built" if scenario.target.as_built else "the model"
        raise InputError(
            f"dispersion.mesh needs a tolerance, and {whose} states none; train with --tolerance, or give a target "
            "file tolerance_m"
        )


def _check_start(mission: Mission) -> None:
    start, keep_out_m = mission.scenario.start, mission.approach.layout.keep_out_m
    nearest_m = mission.start_range_m * (1 - start.range_spread)
    if nearest_m < keep_out_m:
        key, value = ("range_m", start.range_m) if start.range_m else ("range_lengths", start.range_lengths)
        raise InputError(
            f"start.{key} puts the start {nearest_m:.3g} m out, inside the keep-out zone of "
            f"{keep_out_m:.3g} m; make it at least {math.ceil(10 * value * keep_out_m / nearest_m) / 10:g}"
        )


def _check_thrust(mission: Mission) -> None:
    vehicle, wanted = mission.vehicle, mission.settings.limits.acceleration_m_s2
    if vehicle.acceleration_m_s2 < wanted:
        raise InputError(
            f"limits.acceleration_m_s2 is {wanted:g}, and a pair of {vehicle.thrust_n:g} N thrusters gives "
            f"{vehicle.mass_kg:g} kg only {vehicle.acceleration_m_s2:.3g}; with a margin for turning, make it "
            f"{PROMISED_THRUST * vehicle.acceleration_m_s2:.2g}, or chaser.thrust_n {_thrust_n(mission, wanted):g}"
        )


def _warn_of_coarse_pulses(mission: Mission) -> None:
    """The controller leaves alone an error in rate that is under one pulse. Only a warning, as some runs dock."""
    vehicle, contact = mission.vehicle, mission.settings.limits.contact
    turning_rad_s2 = 2 * vehicle.thrust_n * vehicle.thruster_arm_m / min(vehicle.moments_kg_m2)
    limit_rad_s = min(contact.pitch_yaw_rate_rad_s, contact.roll_rate_rad_s)
    if (step_rad_s := turning_rad_s2 * vehicle.least_pulse_s) > limit_rad_s:
        _log.warning(
            "the chaser's least pulse turns it by %.2g degrees a second, and contact allows %.2g, so runs may fail "
            "whatever vision does; try chaser.least_pulse_s = %.1g, or less chaser.thrust_n",
            math.degrees(step_rad_s),
            math.degrees(limit_rad_s),
            limit_rad_s / turning_rad_s2 / 2,
        )


def _check_spin(mission: Mission) -> None:
    layout, limits, stated = mission.approach.layout, mission.settings.limits, mission.scenario.target.spin_deg_s
    spin = np.radians(stated or [0, 0, 0])
    if not spin_is_too_fast(layout, vector3(spin)):
        return
    slower = _least_factor(lambda factor: not spin_is_too_fast(layout, vector3(spin / factor)))
    cures = []
    for name, number in _SPIN_LIMITS.items():

        def passes(factor: float, number: str = number) -> bool:
            others = dict.fromkeys(_SPIN_LIMITS.values(), math.inf)
            raised = layout._replace(**others | {number: factor * getattr(layout, number)})  # type: ignore[arg-type]
            return not spin_is_too_fast(raised, vector3(spin))

        if passes(1.0):
            continue
        needed = _least_factor(passes) * getattr(limits, name)
        if name == "rate_rad_s":
            name, needed = "rate_deg_s", math.degrees(needed)
        cures.append(f"limits.{name} = {_above(needed):g}")
        if name == "acceleration_m_s2" and _above(needed) > PROMISED_THRUST * mission.vehicle.acceleration_m_s2:
            cures.append(f"chaser.thrust_n = {_thrust_n(mission, _above(needed)):g}")
    size_deg_s = math.degrees(math.hypot(*spin))
    raise InputError(
        f"target.spin_deg_s is {stated}, too fast for the chaser to match. About that axis it can match "
        f"{math.floor(100 * size_deg_s / slower) / 100:g} degrees a second, and {size_deg_s:.3g} needs "
        + " and ".join(cures)
    )


def _least_factor(passes: Callable[[float], bool]) -> float:
    """From 1 to a million, and erring upwards."""
    low, high = 1.0, 1e6
    while high > 1.001 * low:
        middle = math.sqrt(low * high)
        low, high = (low, middle) if passes(middle) else (middle, high)
    return high


def _thrust_n(mission: Mission, acceleration_m_s2: float) -> float:
    return _above(acceleration_m_s2 * mission.vehicle.mass_kg / 2 / PROMISED_THRUST)


def _above(value: float) -> float:
    """Rounded up to two figures."""
    digits = 1 - math.floor(math.log10(value))
    return round(math.ceil(value * 10.0**digits - 1e-9) / 10.0**digits, digits)
