"""`berthsight inspect`: what a model file or a calibration holds."""

from pathlib import Path
from typing import Annotated

import typer

from berthsight.cli import options
from berthsight.cli.target_options import ImageSize, chosen_camera, chosen_size
from berthsight.errors import InputError


def command(
    model_file: Annotated[Path, typer.Argument(metavar="MODEL|CALIBRATION", help="A model file, or a calibration.")],
    node: Annotated[int | None, typer.Option("--node", metavar="N", help="Print this node's tree as rules.")] = None,
    report: Annotated[
        Path | None, typer.Option("--report", metavar="FILE.html", help="Write a page with pictures and plots.")
    ] = None,
    camera_file: options.CameraFile = None,
    camera_name: options.CameraName = None,
    focal_px: options.FocalPx = None,
    fov_deg: options.FovDeg = None,
    size: ImageSize = None,
    rectified: options.Rectified = None,
    as_json: options.Json = False,
) -> None:
    """Describe a model: its size, ports, symmetries, trees and useful range. Or a calibration, as it is understood."""
    from berthsight.cli.calibration_lines import calibration_in, print_calibration
    from berthsight.files import require_writable
    from berthsight.models.model_file import is_model_file, load_model
    from berthsight.training import model_summary

    if not is_model_file(model_file) and (
        found := calibration_in(model_file, camera_name, chosen_size(size), rectified)
    ):
        if any(value is not None for value in (node, report, camera_file, focal_px, fov_deg)):
            raise InputError(f"{model_file} is a calibration, and takes only --camera-name, --rectified and --size")
        print_calibration(found, size is not None, as_json)
        return
    if report:
        require_writable(report)
    model, camera = load_model(model_file), chosen_camera(camera_file, camera_name, focal_px, fov_deg, size, rectified)
    if report and report.exists() and report.samefile(model_file):
        raise InputError(f"{report} is the model itself; give --report another name")
    if node is not None and not 0 <= node < len(model.sphere.nodes):
        raise InputError(f"{model_file} has the nodes 0 to {len(model.sphere.nodes) - 1}, and no node {node}")
    if as_json:
        options.print_json(model_summary.summary(model, camera, node))
    else:
        lines = model_summary.description(model, camera) if node is None else model_summary.node_rules(model, node)
        print("\n".join(lines))
    if report:
        from berthsight.training.model_report import write_model_report

        write_model_report(report, model, camera)
