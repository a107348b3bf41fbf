"""One self-contained page on a campaign: every run's outcome, and a few runs in full."""

from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from berthsight.reporting import html
from berthsight.simulation import plots
from berthsight.simulation.contact import Outcome, contact_bounds
from berthsight.simulation.flight_log import FlightLog
from berthsight.simulation.mission import Mission

# The first run is shown in full, and after it the first few that were not captured.
_MOST_IN_FULL = 4
_MOST_PATHS, _MOST_PHASE_CHANGES = 100, 60
_TONES = {Outcome.CAPTURED: "good", Outcome.ABORTED: "warn"}
_CONDITIONS = {
    "closing_rate_m_s": "Closing rate, m/s",
    "lateral_rate_m_s": "Lateral rate, m/s",
    "lateral_offset_m": "Lateral offset, m",
    "pitch_yaw_deg": "Pitch and yaw, degrees",
    "roll_deg": "Roll, degrees",
    "pitch_yaw_rate_deg_s": "Pitch and yaw rate, degrees/s",
    "roll_rate_deg_s": "Roll rate, degrees/s",
}


class Report:
    """Add each run's log as it comes. Only what the page will show is kept."""

    def __init__(self, mission: Mission, target_name: str) -> None:
        self._mission, self._target_name = mission, target_name
        self._runs: list[FlightLog] = []
        self._frames: list[tuple[int, int]] = []
        self._in_full: list[FlightLog] = []
        self._trajectories: list[plots.Trajectory] = []

    def add(self, log: FlightLog) -> None:
        wanted = not self._runs or (log.outcome is not Outcome.CAPTURED and len(self._in_full) < _MOST_IN_FULL)
        if log.samples and wanted:
            self._in_full.append(log)
        if log.samples and len(self._trajectories) < _MOST_PATHS:
            self._trajectories.append(plots.Trajectory.of(log))
        self._frames.append((len(log.samples), sum(sample.valid for sample in log.samples)))
        self._runs.append(replace(log, samples=[], pictures=()))

    def write(self, path: Path) -> None:
        mission, first = self._mission, self._runs[0]
        scenario, lens = mission.scenario, mission.scenario.camera
        about = (
            f"The {scenario.chaser.vehicle} flies to port {mission.port.name!r} of {self._target_name}, by the path "
            f"{scenario.plan.path}, for {scenario.plan.ending}. Frames are {lens.width}x{lens.height}, {lens.fps:g} a "
            f"second and {1000 * mission.settings.latency_s:.0f} ms late, from the {first.renderer} renderer. "
            f"The seed is {first.seed}. Outcomes, paths and contact conditions are the simulator's truth."
        )
        paths = html.plot(plots.paths(mission, self._trajectories), "The true paths. Green runs were captured.")
        html.write_page(
            path,
            f"Berthsight simulation: {scenario.name}",
            about,
            self._headlines(),
            html.section("The path in the orbit's plane", self._orbit_plane()) if scenario.far else None,
            html.section("The path in its corridor", paths),
            html.section("Contact conditions against the limits", self._contacts()),
            html.section("Runs", self._table()) if len(self._runs) > 1 else None,
            *map(self._details, self._in_full),
        )

    def _orbit_plane(self) -> html.Html:
        figure = plots.orbit_plane(self._mission, self._trajectories)
        return html.plot(figure, "The true paths from the side and from above. A dot marks each start.")

    def _headlines(self) -> html.Html:
        runs, counts = self._runs, Counter(log.outcome for log in self._runs)
        frames, valid = np.sum(self._frames, axis=0)
        wrong = sum(log.false_valid_frames for log in runs)
        return html.tiles(
            [
                *((str(kind), f"{count} of {len(runs)}", _TONES.get(kind, "bad")) for kind, count in counts.items()),
                ("median duration", f"{np.median([log.duration_s for log in runs]):.0f} s"),
                ("median velocity change", f"{np.median([log.delta_v_m_s for log in runs]):.2f} m/s"),
                ("frames valid", f"{valid / max(frames, 1):.1%}"),
                ("frames falsely valid", str(wrong), "bad" if wrong else "good"),
            ]
        )

    def _contacts(self) -> html.Html:
        contacts = [log.contact for log in self._runs if log.contact]
        if not contacts:
            return html.notice("No run reached the port.")
        rows = []
        for name, (least, most) in contact_bounds(self._mission).items():
            values = [getattr(contact, name) for contact in contacts]
            within = sum(least <= value <= most for value in values)
            verdict = html.Cell(f"{within} of {len(values)}", within, "good" if within == len(values) else "bad")
            figures = (f"{value:.3f}" for value in np.percentile(values, (0, 50, 100)))
            rows.append((_CONDITIONS[name], f"{least:g} to {most:g}", *figures, verdict))
        return html.table(("Condition", "Limit", "Least", "Median", "Most", "Within the limit"), rows)

    def _table(self) -> html.Html:
        headers = "Run", "Outcome", "Start, m", "Seconds", "Frames", "Valid", "m/s", "Propellant, kg", "Offset, mm"
        rows = (
            (
                log.run,
                html.Cell(str(log.outcome), list(Outcome).index(log.outcome), _TONES.get(log.outcome, "bad")),
                *(log.start_range_m, log.duration_s, *frames, log.delta_v_m_s, float(log.propellant_kg)),
                1000 * log.contact.lateral_offset_m if log.contact else None,
            )
            for log, frames in zip(self._runs, self._frames, strict=True)
        )
        return html.table(headers, rows, sortable=True)

    def _details(self, log: FlightLog) -> html.Html:
        changes, last = [], None
        for sample in log.samples:
            if (now := (sample.phase, sample.cause)) != last:
                names = (str(name).replace("_", " ") for name in (sample.phase or "no answer", sample.cause))
                changes.append((f"{sample.time_s:.1f}", *names, f"{sample.distance_m:.2f}"))
            last = now
        faults = [f"{kind} from {start_s:.1f} to {end_s:.1f} s" for kind, start_s, end_s in log.faults]
        return html.section(
            f"Run {log.run}: {log.outcome}",
            html.notice(f"Faults: {'; '.join(faults)}.") if faults else None,
            html.plot(plots.phases(self._mission, log), "Phases, range and closing rate. Faults are shaded."),
            html.table(("Time, s", "Phase", "Cause", "Port to port, m"), changes[:_MOST_PHASE_CHANGES]),
            html.plot(plots.errors(log), "The filter's errors, inside the 3-sigma bounds that the service gave."),
            html.plot(plots.thrusters(log), "Thruster use, and the drift from the plan that the path fit reported."),
            html.gallery(html.picture(image, caption) for caption, image in log.pictures),
        )
