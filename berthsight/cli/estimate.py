"""`berthsight estimate`."""

import logging
import time
from contextlib import closing, nullcontext
from pathlib import Path
from typing import Annotated, Any

import typer

from berthsight.cli import options
from berthsight.errors import InputError

_log = logging.getLogger(__name__)


def command(
    model: options.ModelFile,
    inputs: Annotated[list[Path], typer.Argument(metavar="IMAGE|FOLDER...", help="Image files, or folders of them.")],
    camera: options.CameraFile = None,
    camera_name: options.CameraName = None,
    focal_px: options.FocalPx = None,
    fov_deg: options.FovDeg = None,
    method: options.MethodName = "auto",
    prior: options.Prior = None,
    range_m: options.Range = None,
    region: options.Region = None,
    sun: options.Sun = None,
    overlay: options.Overlay = None,
    jobs: options.Jobs = None,
    as_json: options.Json = False,
) -> None:
    """Find the target's pose in each image, alone."""
    from berthsight.datasets.frames import first_readable
    from berthsight.datasets.images import list_images, read_image
    from berthsight.datasets.overlay import draw_overlay
    from berthsight.datasets.overlay_writer import OverlayWriter
    from berthsight.datasets.parallel import cores, ordered_map
    from berthsight.models.model_file import load_model
    from berthsight.vision.estimator import Estimator
    from berthsight.vision.measurement import Method
    from berthsight.vision.warm_up import warm_up

    hints = options.hints_from_options(prior, range_m, region, sun)
    for path in inputs:
        if not path.exists():
            raise InputError(f"{path} does not exist")
    paths = [file for path in inputs for file in (list_images(path) if path.is_dir() else [path])]
    first, size = first_readable(paths)
    lens = options.camera_from_options(camera, camera_name, focal_px, fov_deg, size, first)
    target = load_model(model)
    writer = OverlayWriter(overlay, sources=paths) if overlay else None
    # The cores all work on one image at a time, so that `elapsed_ms` is the wait that a guidance loop would have.
    estimator = Estimator(target, lens, Method(method), threads=jobs or cores())
    warm_up(target)
    misfits = []

    def look(path: Path) -> tuple[dict[str, Any], Any]:
        image = None
        try:
            image = read_image(path)
            lens.require_size(image.shape[1], image.shape[0], str(path))
        except InputError as error:
            if image is not None:
                misfits.append(error)
            _log.warning("%s", error)
            return options.measurement_line(path.name, None, 0.0, str(error)), None
        start = time.perf_counter()
        measurement = estimator.estimate(image, hints)
        line = options.measurement_line(path.name, measurement, 1000 * (time.perf_counter() - start))
        return line, draw_overlay(image, target, lens, measurement, caption=path.name) if writer else None

    unread = 0
    with writer or nullcontext(), closing(ordered_map(look, paths, label="Estimating", jobs=1)) as results:
        for line, picture in results:
            if as_json:
                options.print_json(line)
            else:
                print(options.measurement_text(line), flush=True)
            unread += line["error"] is not None
            if writer and picture is not None:
                writer.write(line["image"], picture)
    if unread:
        _log.warning("%d of %d images could not be used", unread, len(paths))
    if misfits:
        raise misfits[0]
