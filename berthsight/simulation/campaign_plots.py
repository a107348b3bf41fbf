"""The figures that a review asks for: how near a drift would come, and what the failures share."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from berthsight.numerics.arrays import Array
from berthsight.reporting.html import BLUE, GREEN, GREY, ORANGE, RED, new_figure
from berthsight.simulation.drift import closest_m
from berthsight.simulation.evidence import Contrast
from berthsight.simulation.flight_log import FlightLog
from berthsight.simulation.mission import Mission
from berthsight.simulation.plots import legend, shade, starts_far

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLUMNS, _MOST_PANELS = 3, 9


@dataclass(frozen=True, eq=False)
class Drifts:
    """For each frame of a run, metres between the centres of mass: now, and the least in the next orbit."""

    times_s: Array
    now_m: Array
    no_thrust_m: Array
    abort_m: Array
    """After that frame's fallback, flown at its expiry with the promised acceleration; NaN where there was none."""

    @staticmethod
    def of(mission: Mission, log: FlightLog) -> Drifts:
        states, burns = np.array([s.drift_state for s in log.samples]), np.array([s.abort_m_s for s in log.samples])
        orbit, limits = (mission.orbit_radius_m, mission.orbit_rate_rad_s), mission.settings.limits
        return Drifts(
            np.array([sample.time_s for sample in log.samples]),
            np.linalg.norm(states[:, :3], axis=1),
            closest_m(states, *orbit),
            closest_m(states, *orbit, 1.0, burns, limits.acceleration_m_s2, limits.lifetime_s),
        )


def drifts_by_range(mission: Mission, runs: list[Drifts]) -> Figure:
    figure = new_figure(10, 4.2)
    aborted, dead = figure.subplots(1, 2, sharex=True, sharey=True)
    for run in runs:
        aborted.plot(run.now_m, run.abort_m, ".", color=BLUE, markersize=2, label="after an abort")
        dead.plot(run.now_m, run.no_thrust_m, ".", color=ORANGE, markersize=2, label="with no more thrust")
    span = np.geomspace(min(run.now_m.min() for run in runs), max(run.now_m.max() for run in runs))
    for axes in (aborted, dead):
        axes.plot(span, span, color=GREY, linewidth=0.8, zorder=1, label="no nearer")
        axes.set(xscale="log" if starts_far(mission) else "linear", xlabel="distance now, m")
        _mark_zones(axes, mission, span[-1])
    aborted.set(ylabel="nearest in the next orbit, m")
    aborted.invert_xaxis()
    legend(aborted, dead)
    return figure


def drifts_by_time(mission: Mission, log: FlightLog, run: Drifts) -> Figure:
    figure = new_figure(10, 3.8)
    axes = figure.subplots()
    axes.plot(run.times_s, run.now_m, color=GREY, linewidth=3, alpha=0.5, label="now")
    axes.plot(run.times_s, run.no_thrust_m, color=ORANGE, linewidth=1, label="with no more thrust")
    axes.plot(run.times_s, run.abort_m, ".", color=BLUE, markersize=2, label="after an abort")
    axes.set(xlabel="seconds", ylabel="nearest in the next orbit, m")
    _mark_zones(axes, mission, run.now_m.max())
    shade(axes, log)
    legend(axes)
    return figure


def dispersions(found: list[Contrast]) -> Figure:
    shown = found[:_MOST_PANELS]
    rows = math.ceil(len(shown) / _COLUMNS)
    figure = new_figure(10, 1.6 * rows)
    for index, each in enumerate(shown):
        axes = figure.add_subplot(rows, _COLUMNS, index + 1)
        for level, values, colour in ((1, each.captured, GREEN), (0, each.failed, RED)):
            axes.plot(values, np.full(len(values), level), "|", color=colour, markersize=14)
        axes.set(ylim=(-0.6, 1.6), yticks=(0, 1), yticklabels=("failed", "captured"))
        axes.set_title(each.name, fontsize=9, fontweight="bold" if each.is_shared else None)
        axes.tick_params(labelsize=8)
    return figure


def _mark_zones(axes: Axes, mission: Mission, furthest_m: float) -> None:
    keep_out_m, touch_m = mission.approach.layout.keep_out_m, mission.linkage.swept_radius + mission.vehicle.radius_m
    axes.axhline(keep_out_m, color=RED, linestyle="--", linewidth=1, label="keep-out zone")
    axes.axhspan(0, touch_m, color=RED, alpha=0.08, linewidth=0, label="may touch")
    if starts_far(mission):
        axes.set_yscale("symlog", linthresh=1, linscale=0.3)
    axes.set_ylim(0, 1.2 * furthest_m)
