"""`berthsight estimate`."""

import sys
import time
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from berthsight.cli import options, run_options
from berthsight.errors import InputError


def command(
    model: options.ModelFile,
    inputs: Annotated[
        list[Path], typer.Argument(metavar="IMAGE|FOLDER...", help="Image files, folders of them, or one ROS bag.")
    ],
    camera: options.CameraFile = None,
    camera_name: options.CameraName = None,
    focal_px: options.FocalPx = None,
    fov_deg: options.FovDeg = None,
    rectified: options.Rectified = None,
    mask: options.MaskFile = None,
    focal_sigma: options.FocalSigma = 0.0,
    principal_point_sigma: options.PrincipalPointSigma = 0.0,
    method: options.MethodName = "auto",
    prior: options.Prior = None,
    range_m: options.Range = None,
    region: options.Region = None,
    sun: options.Sun = None,
    overlay: options.Overlay = None,
    jobs: options.Jobs = None,
    as_json: options.Json = False,
    topic: run_options.Topic = None,
    explain: Annotated[
        bool,
        typer.Option(
            "--explain",
            help="Say why an image was refused and what to try, and draw each stage into --overlay or ./explained.",
        ),
    ] = False,
) -> None:
    """Find the target's pose in each image, alone."""
    from berthsight.cli.frame_lines import measurement_keys, print_line
    from berthsight.datasets.bags.bag import open_bag
    from berthsight.datasets.frames import FrameCheck, first_readable, read_frame
    from berthsight.datasets.images import list_images
    from berthsight.datasets.text import printable
    from berthsight.evaluation.explanation.explain import explained
    from berthsight.evaluation.parallel import cores, progress
    from berthsight.models.model_file import load_model
    from berthsight.navigation.uncertainty import with_lens_error
    from berthsight.reporting.overlay import draw_overlay
    from berthsight.reporting.overlay_writer import OverlayWriter
    from berthsight.sensors.uncertainty import Uncertainty
    from berthsight.vision.estimator import Estimator
    from berthsight.vision.measurement import Method
    from berthsight.vision.warm_up import warm_up

    uncertainty = Uncertainty(focal_sigma, principal_point_sigma)
    hints = options.hints_from_options(prior, range_m, region, sun)
    for path in inputs:
        if not path.exists():
            raise InputError(f"{path} does not exist")
    bags = [open_bag(path, topic) for path in inputs]
    if any(bags) and len(inputs) > 1:
        raise InputError("a bag has its own camera, so give one at a time, and nothing beside it")
    if bag := bags[0]:
        paths, first, size = bag.files, bag.path, bag.size
    else:
        paths = [file for path in inputs for file in (list_images(path) if path.is_dir() else [path])]
        first, size = first_readable(paths)
    lens = options.camera_from_options(camera, camera_name, focal_px, fov_deg, size, first, bag, rectified)
    lens = options.masked(lens, mask)
    target = load_model(model)
    overlay = overlay or (Path("explained") if explain else None)
    writer = OverlayWriter(overlay, sources=paths) if overlay else None
    # The cores all work on one image at a time, so that `elapsed_ms` is the wait that a guidance loop would have.
    estimator = Estimator(target, lens, Method(method), threads=jobs or cores())
    warm_up(target)
    check = FrameCheck(lens)
    with writer or nullcontext(), progress("Estimating", None if bag else len(paths)) as advance:
        for frame in map(check.checked, bag.frames(need_times=False) if bag else map(read_frame, paths)):
            if frame.image is None:
                print_line(measurement_keys(frame, None, 0.0), as_json)
            else:
                start = time.perf_counter()
                measurement = with_lens_error(estimator.estimate(frame.image, hints), lens, uncertainty)
                line = measurement_keys(frame, measurement, 1000 * (time.perf_counter() - start))
                why = explained(estimator, frame.image, measurement, hints) if explain else None
                print_line(line | ({"explanation": why.as_json()} if why else {}), as_json)
                for sentence in why.sentences() if why and not as_json else ():
                    print(f"  {printable(sentence)}", flush=True)
                if writer:
                    stages = why.picture() if why else None
                    plain = partial(draw_overlay, frame.image, target, lens, measurement, caption=frame.name)
                    writer.write(frame.name, plain() if stages is None else stages)
            advance()
    if explain:
        print(f"The stages are drawn in {overlay}", file=sys.stderr)
    check.conclude()
