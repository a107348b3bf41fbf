"""`berthsight evaluate`."""

import sys
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from berthsight.cli import options, run_options
from berthsight.errors import InputError

if TYPE_CHECKING:
    from berthsight.evaluation.own_measures import ErrorLimits
    from berthsight.evaluation.run import Evaluation

_FAILED = 1
# A share that equals its limit passes, however the two were rounded.
_ROUNDING = 1e-12


def _labels(name: str, text: str, **settings: Any) -> Any:
    return typer.Option(name, help=text, rich_help_panel="Labels", **settings)


def _truth(name: str, text: str, metavar: str | None = None) -> Any:
    return typer.Option(name, help=text, metavar=metavar, rich_help_panel="Motion capture")


def _output(name: str, text: str, metavar: str = "FILE.csv") -> Any:
    return typer.Option(name, help=text, metavar=metavar, rich_help_panel="Output")


def command(
    model: options.ModelFile,
    image_set: Annotated[
        Path,
        typer.Argument(
            metavar="SET", help="A SPEED, SPEED+, BOP or CSV set, its label file, a folder, a video or a bag."
        ),
    ],
    sequence: Annotated[bool, typer.Option("--sequence", help="Track the frames in order.")] = False,
    fps: Annotated[
        float | None, typer.Option(metavar="F", help="A sequence's frame rate, in place of any times.")
    ] = None,
    method: options.MethodName = "auto",
    camera: options.CameraFile = None,
    camera_name: options.CameraName = None,
    focal_px: options.FocalPx = None,
    fov_deg: options.FovDeg = None,
    rectified: options.Rectified = None,
    mask: options.MaskFile = None,
    focal_sigma: options.FocalSigma = 0.0,
    principal_point_sigma: options.PrincipalPointSigma = 0.0,
    quaternion_order: Annotated[
        Literal["wxyz", "xyzw"] | None, _labels("--quaternion-order", "Whether the scalar is first or last.")
    ] = None,
    units: Annotated[Literal["m", "cm", "mm", "in"] | None, _labels("--units", "Of the labels' positions.")] = None,
    object_id: Annotated[int | None, _labels("--object", "Which of a BOP set's objects the model is.", min=0)] = None,
    report: Annotated[Path | None, _output("--report", "Write one self-contained page.", "FILE.html")] = None,
    csv: Annotated[Path | None, _output("--csv", "Write a row a frame, which `compare` reads.")] = None,
    speed_csv: Annotated[Path | None, _output("--speed-csv", "Write a SPEED or SPEED+ submission.")] = None,
    bop_csv: Annotated[Path | None, _output("--bop-csv", "Write a BOP submission.")] = None,
    fail_under: Annotated[
        str | None, _output("--fail-under", "Exit 1 if fewer are correct: 0.95 or 95%.", "SHARE")
    ] = None,
    max_false_valid: Annotated[
        str | None, _output("--max-false-valid", "Exit 1 if more are false valid: 0.01 or 1%.", "SHARE")
    ] = None,
    jobs: options.Jobs = None,
    cluster: options.Cluster = None,
    as_json: options.Json = False,
    topic: run_options.Topic = None,
    settings_file: run_options.SettingsFile = None,
    sensor: run_options.Sensors = None,
    truth_target: Annotated[
        str | None,
        _truth("--truth-target", "The target's track: a TUM or CSV file, or a bag's topic or TF frame.", "FILE|TOPIC"),
    ] = None,
    truth_camera: Annotated[
        str | None, _truth("--truth-camera", "The camera's, if it is not the tracks' own frame.", "FILE|TOPIC")
    ] = None,
    truth_scale: Annotated[float, _truth("--truth-scale", "10 for a mock-up a tenth of the mesh's size.", "S")] = 1.0,
    align: Annotated[bool, _truth("--align", "Fit both markers' poses and the clock's offset.")] = False,
    alignment: Annotated[
        Path | None, _truth("--alignment", "Use a saved one. With --align, only its clock is fitted.", "FILE.json")
    ] = None,
    save_alignment: Annotated[Path | None, _truth("--save-alignment", "Write what --align fits.", "FILE.json")] = None,
    truth_noise: Annotated[
        str | None, _labels("--truth-noise", "A label's standard deviations, on each axis.", metavar="DEG,METRES")
    ] = None,
    limits: Annotated[
        str | None, _labels("--limits", "Your own for a correct pose: 2,0.05 or 2,1% of range.", metavar="DEG,METRES")
    ] = None,
) -> None:
    """Score a model on an image set, and say what would explain errors that follow a pattern."""
    from berthsight.datasets.image_sets.layouts import find_camera, load_image_set
    from berthsight.datasets.image_sets.samples import LabelFormat
    from berthsight.datasets.images import read_mask
    from berthsight.datasets.readings.sources import own_topic
    from berthsight.evaluation.own_measures import TruthNoise
    from berthsight.evaluation.result_files import require_bop
    from berthsight.evaluation.results import RunOptions
    from berthsight.evaluation.run import evaluate_set
    from berthsight.evaluation.summary_text import percent
    from berthsight.evaluation.truth.labelling import load_truth
    from berthsight.models.model_file import load_model

    places = run_options.sensor_places(sensor)
    least_correct, most_false = _share(fail_under, "--fail-under"), _share(max_false_valid, "--max-false-valid")
    noise = None if truth_noise is None else TruthNoise(*options.numbers(truth_noise, 2, "--truth-noise"))
    own_limits, told = None if limits is None else _limits(limits), LabelFormat(quaternion_order, units, object_id)
    if save_alignment and not align:
        raise InputError("--save-alignment writes what --align fits; give both")
    target = load_model(model)
    topic = own_topic(image_set, topic, places)
    loaded = load_image_set(image_set, told, target.name, topic)
    rig = run_options.settings_under_flags(
        settings_file, places, loaded.bag, method, focal_sigma, principal_point_sigma
    )
    truth = load_truth(loaded, told, truth_target, truth_camera, truth_scale, align, alignment)
    tracks = [Path(each) for name in (truth_target, truth_camera) if name for each in (name, name.partition(":")[0])]
    bag_files = loaded.bag.files if loaded.bag else []
    inputs = [model, camera, mask, settings_file, loaded.label_file, image_set, alignment, *bag_files, *tracks]
    _require_free([report, csv, speed_csv, bop_csv, save_alignment], inputs)
    if bop_csv:
        require_bop(loaded)
    if (
        (fail_under or max_false_valid)
        and not truth
        and all(sample.target_visible is None for sample in loaded.samples)
    ):
        raise InputError(f"--fail-under and --max-false-valid need labels, and {image_set} has none")
    lens = None
    if any(value is not None for value in (camera, focal_px, fov_deg)):
        lens = options.camera_from_options(
            camera, camera_name, focal_px, fov_deg, loaded.size, rectified=rectified, pixel_aspect=loaded.pixel_aspect
        )
    elif camera_name or rectified is not None:
        lens = find_camera(loaded, camera_name, rectified)

    run = RunOptions(
        rig.method, sequence, fps, jobs, cluster, True, True, rig.uncertainty, settings=rig, sensors=places
    )
    run = replace(run, truth=truth, truth_noise=noise, limits=own_limits)
    result = evaluate_set(target, loaded, lens, run, read_mask(mask) if mask else None)
    # Files come first, so that a closed pipe does not cost them; a full disk does not cost the summary.
    try:
        for path, write in (
            (csv, result.write_csv),
            (speed_csv, result.write_speed_submission),
            (bop_csv, result.write_bop_submission),
            (report, result.write_report),
            (save_alignment, result.alignment and result.alignment.save),
        ):
            if path and write:
                write(path)
    finally:
        _print(result, image_set, as_json)

    summary, failures = result.summary, []
    if least_correct is not None and (summary.correct_share or 0.0) < least_correct - _ROUNDING:
        failures.append(f"{percent(summary.correct_share)} correct is under {percent(least_correct)}")
    if most_false is not None and (summary.false_valid_share or 0.0) > most_false + _ROUNDING:
        failures.append(f"{percent(summary.false_valid_share)} false valid is over {percent(most_false)}")
    if failures:
        print(f"failed: {'; '.join(failures)}", file=sys.stderr)
        raise typer.Exit(_FAILED)


def _print(result: "Evaluation", image_set: Path, as_json: bool) -> None:
    from berthsight.datasets.text import printable
    from berthsight.evaluation.summary_text import alignment_rows, summary_rows

    summary, loaded, target, sequence = result.summary, result.image_set, result.model, result.options.sequence
    if as_json:
        about = {"target": target.name, "set": str(image_set), "layout": loaded.layout, "method": result.options.method}
        about_set = {"sequence": sequence, "images_without_label": loaded.images_without_label}
        found = {
            "findings": list(map(asdict, result.findings)),
            "bins": {kind: list(map(asdict, bins)) for kind, bins in result.bins.items()},
            "limits": result.options.limits and asdict(result.options.limits),
            "truth_noise": result.options.truth_noise and asdict(result.options.truth_noise),
            "alignment": result.alignment and result.alignment.as_json(),
        }
        options.print_json(about | about_set | asdict(summary) | found)
    else:
        kind = "motion capture" if result.options.truth else loaded.layout
        print(printable(f"{target.name} on {image_set} ({kind}, {'a sequence' if sequence else 'stills'})"))
        skipped = {"Images without a label": str(loaded.images_without_label)} if loaded.images_without_label else {}
        aligned = alignment_rows(result.alignment) if result.alignment else {}
        options.print_table([*(summary_rows(summary, result.options.limits) | skipped | aligned).items()])
    for finding in result.findings:
        print(f"note: {finding.message}", file=sys.stderr if as_json else sys.stdout)


def _limits(text: str) -> "ErrorLimits":
    from berthsight.evaluation.own_measures import ErrorLimits

    degrees, position = options.numbers(text.removesuffix("%"), 2, "--limits")
    return ErrorLimits(degrees, 0.0, position / 100) if text.endswith("%") else ErrorLimits(degrees, position)


def _share(text: str | None, flag: str) -> float | None:
    """0.95, 95% and 95 are the same share. A bare 1 is the whole."""
    if text is None:
        return None
    try:
        value = float(text.removesuffix("%"))
    except ValueError:
        value = -1.0
    if not 0 <= value <= 100:
        raise InputError(f"{flag} takes a share such as 0.95 or 95%, not {text!r}")
    # Read as the whole, a ceiling of 1 that was meant as 1% would pass every run.
    if flag == "--max-false-valid" and value >= 1 and not text.endswith("%"):
        raise InputError(f"{flag} {text} could be a count or a share; write {text}% or a share below 1")
    return value / 100 if text.endswith("%") or value > 1 else value


def _require_free(outputs: list[Path | None], inputs: list[Path | None]) -> None:
    from berthsight.files import require_writable

    taken = {path.resolve() for path in inputs if path}
    for path in filter(None, outputs):
        require_writable(path)
        if path.resolve() in taken:
            raise InputError(f"{path} is one of this run's inputs or other outputs; give another name")
        taken.add(path.resolve())
