"""One self-contained page on a campaign: every run's outcome, and a few runs in full."""

from collections import Counter, defaultdict
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from berthsight.numerics.arrays import Array
from berthsight.reporting import html
from berthsight.simulation import campaign_plots, plots
from berthsight.simulation.campaign_plots import Drifts
from berthsight.simulation.contact import Outcome, contact_bounds
from berthsight.simulation.evidence import bound_text, contrasts
from berthsight.simulation.flight_log import FlightLog
from berthsight.simulation.flown import flown
from berthsight.simulation.mission import Mission
from berthsight.simulation.world import Lighting

# The first run is shown in full, and after it the first few that were not captured.
_MOST_IN_FULL = 4
# So many paths are plotted of the runs that were captured, and as many of the rest, so that no success hides a failure.
_MOST_PATHS = 100
_MOST_PHASE_CHANGES = 60
_NOTHING_SHARED = "No dispersion parts the failures from the captures by more than luck could. More runs may show one."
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
        self._lines: list[dict[str, Any]] = []
        self._drifts: list[Drifts] = []
        self._in_full: list[FlightLog] = []
        self._trajectories: list[plots.Trajectory] = []
        self._plotted = Counter[bool]()

    def add(self, log: FlightLog) -> None:
        failed = log.outcome is not Outcome.CAPTURED
        wanted = not self._runs or (failed and len(self._in_full) < _MOST_IN_FULL)
        if log.samples and wanted:
            self._in_full.append(log)
        if log.samples and self._plotted[failed] < _MOST_PATHS:
            self._plotted[failed] += 1
            self._trajectories.append(plots.Trajectory.of(log))
            self._drifts.append(Drifts.of(self._mission, log))
        self._lines.append(log.line())
        self._runs.append(replace(log, samples=[], pictures=()))

    def write(self, path: Path) -> None:
        mission, first = self._mission, self._runs[0]
        scenario, lens, plan = mission.scenario, mission.camera, mission.settings.plan
        about = (
            f"A chaser of {mission.vehicle.mass_kg:g} kg flies to port {mission.port.name!r} of {self._target_name}, "
            f"by the path {plan.path}, for {plan.ending}. Frames are {lens.width}x{lens.height}, "
            f"{scenario.camera.fps:g} a second and {1000 * scenario.delay_s:.0f} ms late, "
            f"from the {first.renderer} renderer. "
            f"The seed is {first.seed}. Outcomes, paths and contact conditions are the simulator's truth."
        )
        caption = f"The true paths of {self._runs_plotted()}. Green runs were captured."
        paths = html.plot(plots.paths(mission, self._trajectories), caption)
        html.write_page(
            path,
            f"Berthsight simulation: {scenario.name}",
            about,
            self._headlines(),
            *self._light_notices(),
            html.section("The path in the orbit's plane", self._orbit_plane()) if plots.starts_far(mission) else None,
            html.section("The path in its corridor", paths),
            html.section("Contact conditions against the limits", self._contacts()),
            self._safety() if self._drifts else None,
            self._sensors() if mission.settings.sensors else None,
            self._failures(),
            html.section("Runs", self._table()) if len(self._runs) > 1 else None,
            self._flown(),
            *map(self._details, self._in_full),
        )

    def _runs_plotted(self) -> str:
        plotted, runs = len(self._trajectories), len(self._runs)
        return "every run" if plotted == runs else f"{plotted} of the {runs} runs"

    def _orbit_plane(self) -> html.Html:
        figure = plots.orbit_plane(self._mission, self._trajectories)
        return html.plot(figure, "The true paths from the side and from above. A dot marks each start.")

    def _headlines(self) -> html.Html:
        runs, counts = self._runs, Counter(log.outcome for log in self._runs)
        frames, valid = (sum(line[key] for line in self._lines) for key in ("frames", "valid_frames"))
        wrong = sum(log.false_valid_frames for log in runs)
        return html.tiles(
            [
                *((str(kind), f"{count} of {len(runs)}", _TONES.get(kind, "bad")) for kind, count in counts.items()),
                ("least rate of capture, at 95% confidence", bound_text(counts[Outcome.CAPTURED], len(runs))),
                ("median duration", f"{np.median([log.duration_s for log in runs]):.0f} s"),
                ("median velocity change", f"{np.median([log.delta_v_m_s for log in runs]):.2f} m/s"),
                ("frames valid", f"{valid / max(frames, 1):.1%}"),
                ("frames falsely valid", str(wrong), "bad" if wrong else "good"),
            ]
        )

    def _light_notices(self) -> list[html.Html]:
        notices, failed = [], [line for line in self._lines if line["outcome"] != Outcome.CAPTURED]
        sun = "had the Sun in the frame" + ("" if self._mission.scenario.shows_sun else " (camera.glare is off)")
        for lighting, what in ((Lighting.ECLIPSE, "passed into the Earth's shadow"), (Lighting.SUN_IN_VIEW, sun)):
            if spells_s := [line[f"{lighting}_s"] for line in self._lines if line[f"{lighting}_s"]]:
                text = f"{len(spells_s)} of {len(self._lines)} runs {what}, for up to {max(spells_s):.0f} s."
                ended = sum(line["last_lighting"] == lighting for line in failed)
                notices.append(html.notice(text + f" Of {len(failed)} not captured, {ended} ended so." * bool(failed)))
        return notices

    def _safety(self) -> html.Html:
        caption = (
            f"For each frame of {self._runs_plotted()}, the least distance between the centres of mass in the "
            "next orbit. An abort is the one burn of that frame's fallback, begun when its correction expires and "
            "flown at the limit of acceleration. In the red band the craft may touch, depending on their attitudes."
        )
        figure = campaign_plots.drifts_by_range(self._mission, self._drifts)
        return html.section("If it aborted, or lost all thrust", html.plot(figure, caption))

    def _sensors(self) -> html.Html:
        counts, named = defaultdict[str, Counter[str]](Counter), defaultdict[str, Counter[str]](Counter)
        for line in self._lines:
            for name, each in line["sensors"].items():
                counts[name].update(readings=each["readings"], used=each["used"])
                named[name].update(each["named"])
        rows = (
            (
                each.name,
                str(each.kind),
                *(counts[each.name][key] for key in ("readings", "used")),
                ", ".join(f"{fault} in {count}" for fault, count in named[each.name].most_common()) or None,
            )
            for each in self._mission.instruments
        )
        return html.section(
            "Sensors", html.table(("Name", "Kind", "Readings", "Answers that used it", "Named as"), rows)
        )

    def _failures(self) -> html.Html | None:
        if not (found := contrasts(self._runs)):
            return None
        shared = ", ".join(each.name for each in found if each.is_shared)
        verdict = f"The failures differ from the captures in {shared}." if shared else _NOTHING_SHARED
        rows = (
            (
                each.name,
                _spread(each.failed),
                _spread(each.captured),
                html.Cell(f"{each.chance:.2g}", each.chance, tone),
            )
            for each in found
            for tone in ["bad" if each.is_shared else None]
        )
        return html.section(
            "What the failures share",
            html.notice(verdict),
            html.plot(campaign_plots.dispersions(found), "Each run's draw, with the likeliest cause first."),
            html.table(("Dispersion", "Failed: least, median, most", "Captured", "Chance of being luck"), rows),
            "The chance is that of Mann and Whitney's test, multiplied by the number of rows.",
        )

    def _flown(self) -> html.Html:
        first, last = self._runs[0], self._runs[-1]
        tables = (
            html.tag("details", html.tag("summary", title), html.table(("Key", "Value"), rows))
            for title, rows in flown(self._mission).items()
        )
        runs = f"Runs {first.run} to {last.run}" if len(self._runs) > 1 else f"Run {first.run}"
        about = (
            f"{runs} of seed {first.seed}, to the model {self._target_name!r}, by Berthsight {version('berthsight')}."
        )
        return html.section("What was flown", about, *tables)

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
                *(log.start_range_m, log.duration_s, line["frames"], line["valid_frames"]),
                *(log.delta_v_m_s, float(log.propellant_kg)),
                1000 * log.contact.lateral_offset_m if log.contact else None,
                float(line["eclipse_s"]),
                (line["last_retreat_cause"] or "").replace("_", " ") or None,
            )
            for log, line in zip(self._runs, self._lines, strict=True)
        )
        return html.table((*headers, "Eclipse, s", "Retreated for"), rows, sortable=True)

    def _details(self, log: FlightLog) -> html.Html:
        changes, last = [], None
        for sample in log.samples:
            if (now := (sample.phase, sample.cause)) != last:
                names = (str(name).replace("_", " ") for name in (sample.phase or "no answer", sample.cause))
                changes.append((f"{sample.time_s:.1f}", *names, f"{sample.distance_m:.2f}"))
            last = now
        faults = [f"{kind} from {start_s:.1f} to {end_s:.1f} s" for kind, start_s, end_s in log.faults]
        drifts = campaign_plots.drifts_by_time(self._mission, log, Drifts.of(self._mission, log))
        return html.section(
            f"Run {log.run}: {log.outcome}",
            html.notice(f"Faults: {'; '.join(faults)}.") if faults else None,
            html.plot(plots.phases(self._mission, log), "Phases, range and closing rate."),
            html.table(("Time, s", "Phase", "Cause", "Port to port, m"), changes[:_MOST_PHASE_CHANGES]),
            html.plot(plots.sensors(log), "Each reading, and what the service made of it.") if log.sensors() else None,
            html.plot(drifts, "How near an abort, or a loss of all thrust, at each moment would drift."),
            html.plot(plots.errors(log), "The filter's errors, against the 3-sigma bounds that the service gave."),
            html.plot(plots.thrusters(log), "Thruster use, and the drift from the plan that the path fit reported."),
            html.gallery(html.picture(image, caption) for caption, image in log.pictures),
        )


def _spread(values: Array) -> str:
    return ", ".join(f"{value:.3g}" for value in np.percentile(values, (0, 50, 100)))
