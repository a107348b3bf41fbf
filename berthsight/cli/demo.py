"""`berthsight demo`: train, serve and dock, with no file needed."""

from __future__ import annotations

import math
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from berthsight.cli.simulate import run_text
from berthsight.errors import InputError

if TYPE_CHECKING:
    from berthsight.simulation.flight_log import Sample

_SCENARIO = "spinning"
# The video runs this many times faster than the flight.
_SPEED_UP = 5
_FRAMES_A_LINE = 10
_HEADER = (
    "                                          errors against the truth\n"
    "  time  phase           range, m    position, mm  attitude, deg  spin, deg/s"
)


def command(
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FOLDER", help="Where to leave the report, video and model.")
    ] = Path("berthsight-demo"),
) -> None:
    """Build and train a telescope, serve it, and dock with it while it spins. Leaves a report and a video."""
    from berthsight.answer import Answer
    from berthsight.frame import Frame
    from berthsight.models.model_file import save_model
    from berthsight.reporting.overlay_writer import OverlayWriter
    from berthsight.simulation.built_in import telescope_model
    from berthsight.simulation.campaign import Campaign
    from berthsight.simulation.contact import Outcome
    from berthsight.simulation.report import Report
    from berthsight.simulation.scenario import load_scenario

    try:
        output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {output}: {error.strerror or error}; choose one with -o") from error
    scenario = load_scenario(_SCENARIO)
    report_path, video_path, model_path = output / "report.html", output / "docking.mp4", output / "telescope.model"
    with OverlayWriter(video_path, _SPEED_UP * scenario.camera.fps) as video, ThreadPoolExecutor(1) as other_core:
        campaign = Campaign(scenario, telescope_model(), pictures=True)
        writes = [other_core.submit(save_model, campaign.model, model_path)]
        print("Serving the model over gRPC, and flying to its port. The service is sent only the chaser's frames and")
        print(
            f"its own motion; the target spins at {math.hypot(*scenario.target.spin_deg_s or ()):g} degrees a second."
        )
        print(f"\n{_HEADER}", flush=True)

        def watch(frame: Frame, answer: Answer | None, sample: Sample) -> None:
            if answer is not None:
                writes.append(other_core.submit(lambda: video.write("frame", campaign.overlay(frame, answer))))
            if round(frame.time_s * scenario.camera.fps) % _FRAMES_A_LINE == _FRAMES_A_LINE - 1:
                print(_line(sample), flush=True)

        log = campaign(0, watch)
        for write in writes:
            write.result()
    report = Report(campaign.mission, campaign.model.name)
    report.add(log)
    report.write(report_path)
    print(f"\n{run_text(log.line())}\n\nReport: {report_path}\nVideo:  {video_path}\nModel:  {model_path}")
    if log.outcome is not Outcome.CAPTURED:
        raise typer.Exit(1)


def _line(sample: Sample) -> str:
    position, attitude, spin = (math.hypot(*error) for error in sample.errors[:3])
    start = f"{sample.time_s:6.1f}  {str(sample.phase).replace('_', ' '):<15}{sample.distance_m:9.2f}"
    if math.isnan(position):
        return f"{start}    no pose yet"
    return f"{start}{1000 * position:16.1f}{math.degrees(attitude):15.2f}{math.degrees(spin):13.3f}"
