"""`berthsight simulate`: fly a scenario in closed loop, through rendered frames and gRPC."""

from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from berthsight.cli import run_options
from berthsight.cli.options import Cluster, Jobs, Json, print_json
from berthsight.errors import InputError
from berthsight.files import require_writable

if TYPE_CHECKING:
    from berthsight.reporting.viewer import Viewer
    from berthsight.simulation.campaign import Campaign
    from berthsight.simulation.flight_log import FlightLog

_SCENARIO = (
    "A TOML file, or vbar, rbar, spiral, spinning, circular, berthing, free-flyer, blackout, arrays, drawing, "
    "sensors or rendezvous."
)

arranged = run_options.with_bare_view


def command(
    scenario: Annotated[str, typer.Argument(metavar="NAME|SCENARIO.toml", help=_SCENARIO)],
    runs: Annotated[int, typer.Option(min=1, max=1_000_000, metavar="N", help="Dispersed runs to fly.")] = 1,
    first_run: Annotated[
        int, typer.Option(min=0, metavar="N", help="The first run's number: to fly one again, or finish a campaign.")
    ] = 0,
    seed: Annotated[int, typer.Option(min=0, metavar="S", help="The same seed gives the same runs.")] = 0,
    model: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A model to fly to, in place of the scenario's.")
    ] = None,
    as_built: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="A mesh or a target file of the true craft, in place of the model's mesh."),
    ] = None,
    report: Annotated[Path | None, typer.Option(metavar="FILE.html", help="Write one self-contained page.")] = None,
    as_json: Json = False,
    print_scenario: Annotated[
        bool, typer.Option("--print", help="Print a built-in scenario, to copy and edit.")
    ] = False,
    jobs: Jobs = None,
    cluster: Cluster = None,
    view: run_options.View = None,
    settings_file: run_options.SettingsFile = None,
) -> None:
    """Fly a chaser to the port on nothing but its camera's frames."""
    from berthsight.models.model_file import load_model
    from berthsight.simulation.built_in import built_in_model, check_on_built_in
    from berthsight.simulation.campaign import Campaign
    from berthsight.simulation.evidence import bound_text
    from berthsight.simulation.report import Report
    from berthsight.simulation.scenario import NAMES, built_in_text, load_scenario

    if print_scenario:
        if scenario not in NAMES:
            raise InputError(f"--print takes a built-in scenario: {', '.join(NAMES)}")
        print(built_in_text(scenario), end="")
        return
    if view is not None and (runs > 1 or cluster):
        raise InputError(
            "--view shows one run, flown here; choose it with --first-run, and give no --runs or --cluster"
        )
    chosen, viewing = load_scenario(scenario), run_options.viewer(view)
    given = {key: str(value) for key, value in (("model", model), ("as_built", as_built)) if value is not None}
    chosen = chosen.model_copy(update={"target": chosen.target.model_copy(update=given)})
    if settings_file is not None:
        chosen = chosen.model_copy(update={"settings": str(settings_file)})
    source = chosen.target.model
    if report is not None:
        require_writable(report)
        inputs = scenario, source, chosen.target.as_built, chosen.settings, chosen.camera.calibration
        if report.resolve() in {Path(path).resolve() for path in inputs if path}:
            raise InputError(f"--report {report} would write over the input; give another file")
    if source is None:
        check_on_built_in(chosen)
    flown_to = load_model(Path(source)) if source else built_in_model(chosen.target.built_in)
    campaign = Campaign(chosen, flown_to, seed, report is not None)
    page, outcomes = Report(campaign.mission, campaign.model.name), Counter[str]()
    with viewing as viewer:
        viewed = [_viewed(campaign, first_run, viewer)] if viewer else []
    for log in viewed or campaign.fly(range(first_run, first_run + runs), jobs, cluster):
        outcomes[log.outcome] += 1
        if as_json:
            print_json(log.line())
        else:
            print(run_text(log.line()), flush=True)
        if report is not None:
            page.add(log)
    if runs > 1 and not as_json:
        print(f"{runs} runs: " + ", ".join(f"{count} {outcome}" for outcome, count in outcomes.most_common()))
        print(f"At 95% confidence, the rate of capture is at least {bound_text(outcomes['captured'], runs)}.")
    if report is not None:
        page.write(report)
        typer.echo(f"Wrote {report}", err=True)


def _viewed(campaign: "Campaign", run: int, viewer: "Viewer") -> "FlightLog":
    show = viewer.track(f"run_{run}", campaign.model, campaign.mission.camera, campaign.mission.settings)
    return campaign(
        run,
        lambda frame, answer, _: show(frame.image, answer, f"{frame.time_s:.1f} s", frame.readings) if answer else None,
    )


def run_text(line: dict[str, Any]) -> str:
    text = (
        f"run {line['run']}: {line['outcome']} after {line['duration_s']:.0f} s, from {line['start_range_m']:.1f} m; "
        f"{line['valid_frames']} of {line['frames']} frames valid; {line['delta_v_m_s']:.2f} m/s"
    )
    for key, what in (("eclipse_s", "in eclipse"), ("sun_in_view_s", "with the Sun in view")):
        text += f"; {line[key]:.0f} s {what}" if line[key] else ""
    for name, sensor in line["sensors"].items():
        text += f"; {name} named ({', '.join(sensor['named'])})" if sensor["named"] else ""
    if (contact := line["contact"]) is None:
        return text + (f"; retreated for: {cause.replace('_', ' ')}" if (cause := line["last_retreat_cause"]) else "")
    return (
        f"{text}\n  at the port: closing {contact['closing_rate_m_s']:.3f} m/s, "
        f"{1000 * contact['lateral_offset_m']:.1f} mm aside at {contact['lateral_rate_m_s']:.3f} m/s, "
        f"pitch and yaw {contact['pitch_yaw_deg']:.2f} deg at {contact['pitch_yaw_rate_deg_s']:.2f} deg/s, "
        f"roll {contact['roll_deg']:.2f} deg at {contact['roll_rate_deg_s']:.2f} deg/s"
    )
