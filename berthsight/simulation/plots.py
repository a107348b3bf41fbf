"""The figures of a simulation's report."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from berthsight.guidance.advice import Phase
from berthsight.guidance.approach import corridor_m
from berthsight.numerics.arrays import Array
from berthsight.reporting.html import BLUE, GREEN, GREY, ORANGE, RED, new_figure
from berthsight.simulation.contact import Outcome
from berthsight.simulation.flight_log import FlightLog
from berthsight.simulation.mission import Mission
from berthsight.simulation.world import Lighting

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ERRORS = (
    ("Port position, mm", 1000.0, ("x", "y", "range")),
    ("Attitude, degrees", 180 / np.pi, ("pitch", "yaw", "roll")),
    ("Spin, degrees/s", 180 / np.pi, ("pitch", "yaw", "roll")),
    ("Velocity, mm/s", 1000.0, ("right", "down", "forward")),
)
_SHADES = {Lighting.ECLIPSE: ("#2b3a55", "eclipse"), Lighting.SUN_IN_VIEW: ("#f2e200", "Sun in view")}
# A flight from far off is also shown within this many radii of the keep-out zone.
_NEAR_ZONES = 8


@dataclass(frozen=True, eq=False)
class Trajectory:
    offsets_m: Array
    ports_m: Array
    colour: str
    eclipsed: Array

    @staticmethod
    def of(log: FlightLog) -> Trajectory:
        colour = {Outcome.CAPTURED: GREEN, Outcome.ABORTED: ORANGE}.get(log.outcome, RED)
        offsets, ports = np.array([s.offset_orbit_m for s in log.samples]), np.array([s.port_m for s in log.samples])
        return Trajectory(offsets, ports, colour, np.array([s.lighting is Lighting.ECLIPSE for s in log.samples]))


def starts_far(mission: Mission) -> bool:
    return mission.start_range_m > 2 * _NEAR_ZONES * mission.approach.layout.keep_out_m


def paths(mission: Mission, trajectories: list[Trajectory]) -> Figure:
    approach, figure = mission.approach, new_figure(10, 7)
    (side, above), (corridor, close) = figure.subplots(2, 2)
    turn = np.linspace(0, 2 * np.pi, 100)
    for axes, column, label in ((side, 2, "towards the Earth, m"), (above, 1, "across track, m")):
        axes.fill(*mission.mesh.radius * np.array([np.cos(turn), np.sin(turn)]), color=GREY, alpha=0.3, label="target")
        axes.plot(
            *approach.layout.keep_out_m * np.array([np.cos(turn), np.sin(turn)]), "--", color=RED, label="keep-out zone"
        )
        for path in trajectories:
            axes.plot(path.offsets_m[:, 0], path.offsets_m[:, column], color=path.colour, linewidth=1)
            axes.plot(path.offsets_m[0, 0], path.offsets_m[0, column], ".", color=path.colour)
        axes.set(xlabel="along track, m", ylabel=label)
        if starts_far(mission):
            near_m = _NEAR_ZONES * approach.layout.keep_out_m
            axes.set(xlim=(-near_m, near_m), ylim=(-0.7 * near_m, 0.7 * near_m))
        axes.set_aspect("equal", "box" if starts_far(mission) else "datalim")
        axes.invert_yaxis()
    side.legend(frameon=False, loc="upper left")
    gate_m = approach.layout.standoff_m + approach.layout.middle[2] - approach.layout.mated_centre[2]
    for axes, reach_m in ((corridor, 2 * gate_m), (close, 1.3 * approach.layout.final_range_m)):
        widths = [corridor_m(approach.layout, 0), corridor_m(approach.layout, reach_m)]
        axes.fill_between([0, reach_m], widths, color=BLUE, alpha=0.12, label="corridor")
        for index, hold_m in enumerate(approach.hold_ranges_m):
            axes.axvline(hold_m, color=GREY, linestyle=":", label=None if index else "hold point")
        for path in trajectories:
            axes.plot(path.ports_m[:, 2], np.hypot(*path.ports_m[:, :2].T), color=path.colour, linewidth=1)
        axes.set(xlim=(reach_m, 0), ylim=(0, 1.2 * widths[1]), xlabel="range to the port, m", ylabel="off its axis, m")
    corridor.legend(frameon=False)
    return figure


def orbit_plane(mission: Mission, trajectories: list[Trajectory]) -> Figure:
    """From far off, a path is much longer than it is deep, so the axes have scales of their own."""
    figure = new_figure(10, 5.5)
    side, above = figure.subplots(2, 1, sharex=True, height_ratios=(2, 1))
    turn = np.linspace(0, 2 * np.pi, 100)
    zone = mission.approach.layout.keep_out_m * np.array([np.cos(turn), np.sin(turn)])
    for axes, column, label in ((side, 2, "towards the Earth, m"), (above, 1, "across track, m")):
        axes.axhline(0, color=GREY, linewidth=0.5)
        axes.plot(*zone, "--", color=RED, label="keep-out zone")
        for path in trajectories:
            along, aside = path.offsets_m[:, 0], path.offsets_m[:, column]
            axes.plot(along, aside, color=path.colour, linewidth=1)
            axes.plot(along[0], aside[0], ".", color=path.colour)
            if path.eclipsed.any():
                dark = np.where(path.eclipsed, aside, np.nan)
                axes.plot(along, dark, color=GREY, linewidth=6, alpha=0.35, zorder=1, label="in eclipse")
        axes.set(ylabel=label)
        axes.invert_yaxis()
    above.set(xlabel="along track, m")
    legend(side)
    return figure


def legend(*axes: Axes) -> None:
    """Above the figure, with each label of these axes once."""
    once = {label: handle for each in axes for handle, label in zip(*each.get_legend_handles_labels(), strict=True)}
    if once:
        style: dict[str, Any] = {"frameon": False, "fontsize": 9, "markerscale": 3, "ncols": min(len(once), 5)}
        axes[0].figure.legend(once.values(), once, loc="outside upper left", **style)


def phases(mission: Mission, log: FlightLog) -> Figure:
    figure, times = new_figure(10, 6), _times(log)
    top, middle, bottom = figure.subplots(3, 1, sharex=True)
    order = [None, *Phase]
    top.step(times, [order.index(sample.phase) for sample in log.samples], where="post", color=BLUE)
    top.set_yticks(range(len(order)), [str(phase or "no answer").replace("_", " ") for phase in order], fontsize=8)
    distances, valid = np.array([s.distance_m for s in log.samples]), np.array([s.valid for s in log.samples])
    middle.plot(times, distances, color=BLUE)
    if starts_far(mission):
        middle.set_yscale("symlog", linthresh=1)
    middle.set(ylabel="port to port, m", ylim=(0, None))
    if not valid.all():
        middle.plot(times[~valid], distances[~valid], ".", color=RED, label="no valid pose")
    contact = mission.settings.limits.contact
    bottom.plot(times, [sample.closing_rate_m_s for sample in log.samples], color=BLUE)
    if not mission.approach.end_range_m:
        band = contact.least_closing_rate_m_s, contact.most_closing_rate_m_s
        bottom.axhspan(*band, color=GREEN, alpha=0.15, label="allowed at contact")
    bottom.set(xlabel="seconds", ylabel="closing, m/s")
    for axes in figure.axes:
        shade(axes, log)
    legend(*figure.axes)
    return figure


def errors(log: FlightLog) -> Figure:
    figure, times = new_figure(10, 7.5), _times(log)
    all_errors, sigmas = np.array([s.errors for s in log.samples]), np.array([s.sigmas for s in log.samples])
    grid = figure.subplots(4, 3, sharex=True)
    for row, (label, scale, names) in enumerate(_ERRORS):
        for column, axes in enumerate(grid[row]):
            error, bound = scale * all_errors[:, row, column], 3 * scale * sigmas[:, row, column]
            known = np.isfinite(error)
            axes.fill_between(times, -bound, bound, color=BLUE, alpha=0.15, linewidth=0)
            axes.plot(times, error, color=BLUE, linewidth=0.9)
            shade(axes, log, faults=False)
            if known.any():
                # The first seconds' bounds are a hundred times the rest, and would flatten them.
                reach = 1.3 * np.percentile(np.maximum(bound, np.abs(error))[known], 90) + 1e-9
                axes.set_ylim(-reach, reach)
                axes.set_title(f"{names[column]}: {np.mean((np.abs(error) <= bound)[known]):.0%} inside", fontsize=9)
        grid[row, 0].set_ylabel(label)
    grid[3, 1].set_xlabel("seconds")
    return figure


def thrusters(log: FlightLog) -> Figure:
    figure, times = new_figure(10, 3), _times(log)
    used, each, drift = figure.subplots(1, 3)
    used.plot(times, [1000 * sample.propellant_kg for sample in log.samples], color=BLUE)
    shade(used, log, faults=False)
    used.set(xlabel="seconds", ylabel="propellant used, g")
    each.bar(range(len(log.thruster_on_s)), log.thruster_on_s, color=BLUE)
    each.set(xlabel="thruster", ylabel="seconds on", xticks=range(len(log.thruster_on_s)))
    drift.plot(times, [sample.drift_m for sample in log.samples], color=BLUE)
    drift.set(xlabel="seconds", ylabel="drift from the plan, m", ylim=(0, None))
    return figure


def sensors(log: FlightLog) -> Figure:
    names = list(log.sensors())
    figure, times = new_figure(10, 1.2 + 0.5 * len(names)), _times(log)
    axes = figure.subplots()
    for row, name in enumerate(names):
        read, used, named = np.array(
            [(name in s.sensors_read, name in s.sensors_used, name in s.sensor_faults) for s in log.samples]
        ).T
        marks = (used, GREEN, "used"), (read & ~used & ~named, GREY, "not used"), (named, RED, "named as faulty")
        for chosen, colour, label in marks:
            axes.vlines(times[chosen], row - 0.2, row + 0.2, color=colour, linewidth=1.2, label=label)
        for _, *span in (fault for fault in log.faults if fault[0].endswith(f"({name})")):
            axes.fill_between(span, row - 0.42, row + 0.42, color=ORANGE, alpha=0.3, zorder=0, label="truly lying")
    for _, start_s, end_s in (fault for fault in log.faults if fault[0] == "darkness"):
        axes.axvspan(start_s, end_s, color=GREY, alpha=0.15, linewidth=0, label="darkness")
    shade(axes, log, faults=False)
    axes.set(xlabel="seconds", yticks=range(len(names)), yticklabels=names, ylim=(len(names) - 0.5, -0.5))
    legend(axes)
    return figure


def _times(log: FlightLog) -> Array:
    return np.array([sample.time_s for sample in log.samples])


def shade(axes: Axes, log: FlightLog, faults: bool = True) -> None:
    for lighting, (colour, label) in _SHADES.items():
        for start_s, end_s in log.spans(lighting):
            axes.axvspan(start_s, end_s, color=colour, alpha=0.18, linewidth=0, label=label)
    for _, start_s, end_s in log.faults if faults else ():
        axes.axvspan(start_s, end_s, color=ORANGE, alpha=0.15, label="fault")
