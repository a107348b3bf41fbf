"""`berthsight track`."""

from __future__ import annotations

import math
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from berthsight.cli import credentials, options, run_options
from berthsight.errors import InputError

if TYPE_CHECKING:
    from berthsight.models.model import TargetModel
    from berthsight.models.target import Port

arranged = run_options.with_bare_view


def command(
    model: options.ModelFile,
    source: Annotated[
        str,
        typer.Argument(
            metavar="FOLDER|VIDEO|BAG",
            help="A folder of images, a video, a ROS bag, an RTSP or HTTP address, or a camera such as /dev/video0.",
        ),
    ],
    camera: options.CameraFile = None,
    camera_name: options.CameraName = None,
    focal_px: options.FocalPx = None,
    fov_deg: options.FovDeg = None,
    rectified: options.Rectified = None,
    mask: options.MaskFile = None,
    focal_sigma: options.FocalSigma = 0.0,
    principal_point_sigma: options.PrincipalPointSigma = 0.0,
    fps: Annotated[
        float | None, typer.Option(metavar="F", help="Frames a second. It replaces any times that the frames state.")
    ] = None,
    live: Annotated[
        bool, typer.Option("--live", help="Play a file at its own pace and drop stale frames, as for a camera.")
    ] = False,
    method: options.MethodName = "auto",
    port: Annotated[
        str | None, typer.Option(metavar="NAME|X,Y,Z", help="Advise an approach to this port, or point in body metres.")
    ] = None,
    port_axis: Annotated[str | None, typer.Option(metavar="X,Y,Z", help="The direction out of that point.")] = None,
    prior: options.Prior = None,
    range_m: options.Range = None,
    region: options.Region = None,
    sun: options.Sun = None,
    overlay: options.Overlay = None,
    as_json: options.Json = False,
    server: run_options.ServerAddress = None,
    server_ca: credentials.ServerCa = None,
    client_cert: credentials.ClientCert = None,
    client_key: credentials.ClientKey = None,
    token_file: credentials.TokenFile = None,
    topic: run_options.Topic = None,
    settings_file: run_options.SettingsFile = None,
    view: run_options.View = None,
    sensor: run_options.Sensors = None,
) -> None:
    """Follow the target through a sequence: pose and spin, and with a port the correction."""
    from berthsight.cli import track_run
    from berthsight.cli.frame_lines import guidance_keys, measurement_keys, motion_keys, print_line
    from berthsight.datasets.bags.bag import open_bag
    from berthsight.datasets.frames import open_frames
    from berthsight.datasets.images import list_images
    from berthsight.datasets.readings.joining import Joining
    from berthsight.datasets.readings.sources import SensorSources, own_topic
    from berthsight.guidance.settings import Path as Way
    from berthsight.models.model_file import load_model
    from berthsight.pilot import named_port
    from berthsight.reporting.overlay import draw_overlay
    from berthsight.reporting.overlay_writer import OverlayWriter

    hints, viewing = options.hints_from_options(prior, range_m, region, sun), run_options.viewer(view)
    places = run_options.sensor_places(sensor)
    bag = open_bag(Path(source), own_topic(Path(source), topic, places))
    settings = run_options.settings_under_flags(settings_file, places, bag, method, focal_sigma, principal_point_sigma)
    target = load_model(model)
    goal = _port(target, port, port_axis) or settings.port
    goal = named_port(target.ports, goal) if isinstance(goal, str) else goal
    # Nobody flies the answers, and no frame has the motion that an orbit would need.
    plan = replace(settings.plan, path=Way.PORT_AXIS, advisory=True)
    plan = replace(plan, match_roll=False) if port_axis else plan
    settings = replace(settings, port=goal, plan=plan, orbit_rate_rad_s=0.0)
    frames = bag.frames(fps) if bag else open_frames(source, fps)
    listed = bag is None and Path(source).is_dir() and bool(places)
    names = [file.name for file in list_images(Path(source))] if listed else []
    joining = Joining(settings.sensors, SensorSources(places, bag), names, fps)
    lens = options.camera_from_options(
        camera,
        camera_name,
        focal_px,
        fov_deg,
        frames.size,
        bag=bag,
        rectified=rectified,
        pixel_aspect=frames.pixel_aspect,
    )
    lens = options.masked(lens, mask)
    run = track_run.Run(frames, lens, settings, hints, joining, paced=live and not frames.live)

    with ExitStack() as stack:
        writer = (
            stack.enter_context(OverlayWriter(overlay, frames.fps, [source, *places.values()])) if overlay else None
        )
        viewer = stack.enter_context(viewing)
        show = viewer.track("track", target, lens, settings) if viewer else None
        access = (
            credentials.credentials_from_options(client_cert, client_key, server_ca, token_file) if server else None
        )
        # Dropping frames and searching in the background are the service's work.
        results = (
            run.served(target, model.stem, server or None, access) if server or run.live else run.in_process(target)
        )
        stack.callback(results.close)
        for tracked in results:
            frame, answer = tracked.frame, tracked.answer
            line = measurement_keys(frame, answer.measurement if answer else None, tracked.elapsed_ms)
            line |= motion_keys(frame, answer, tracked.frames_dropped)
            if frame.stamp_s is not None:
                line["time_s"] = frame.stamp_s
            print_line(line | guidance_keys(answer) if goal else line, as_json)
            if show and answer:
                show(frame.image, answer, frame.name, frame.readings)
            if writer and answer and frame.image is not None:
                picture = draw_overlay(
                    frame.image,
                    target,
                    lens,
                    answer.measurement,
                    port=goal,
                    advice=answer.advice,
                    caption=frame.name,
                    sighting=answer.sighting,
                )
                writer.write(frame.name, picture)
    run.check.conclude()


def _port(model: TargetModel, port: str | None, axis: str | None) -> Port | None:
    import numpy as np

    from berthsight.models.target import Port

    if port is None:
        if axis is not None:
            raise InputError("--port-axis needs the point that it starts from; give --port X,Y,Z")
        return None
    if axis is None:
        for named in model.ports:
            if named.name == port:
                return named
        names = ", ".join(named.name for named in model.ports) or "none"
        raise InputError(f"{model.name} has no port {port!r} (it has {names}); a point X,Y,Z needs --port-axis X,Y,Z")
    position, outwards = options.numbers(port, 3, "--port"), options.numbers(axis, 3, "--port-axis")
    if not any(outwards):
        raise InputError("--port-axis must be a direction, not zero")
    unit = np.array(outwards) / math.hypot(*outwards)
    up = np.cross(unit, np.eye(3)[np.argmin(np.abs(unit))])
    return Port("port", np.array(position), unit, up / np.linalg.norm(up))
