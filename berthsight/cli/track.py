"""`berthsight track`."""

from __future__ import annotations

import math
from contextlib import ExitStack
from typing import TYPE_CHECKING, Annotated

import typer

from berthsight.cli import credentials, options
from berthsight.errors import InputError

if TYPE_CHECKING:
    from berthsight.models.model import TargetModel
    from berthsight.models.target import Port


def command(
    model: options.ModelFile,
    source: Annotated[
        str,
        typer.Argument(metavar="FOLDER|VIDEO", help="A folder of images, a video, or a camera such as /dev/video0."),
    ],
    camera: options.CameraFile = None,
    camera_name: options.CameraName = None,
    focal_px: options.FocalPx = None,
    fov_deg: options.FovDeg = None,
    mask: options.MaskFile = None,
    focal_sigma: options.FocalSigma = 0.0,
    principal_point_sigma: options.PrincipalPointSigma = 0.0,
    fps: Annotated[float | None, typer.Option(metavar="F", help="Frames a second. A video has its own.")] = None,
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
    server: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Send the frames to this server, which has the same model.")
    ] = None,
    server_ca: credentials.ServerCa = None,
    client_cert: credentials.ClientCert = None,
    client_key: credentials.ClientKey = None,
    token_file: credentials.TokenFile = None,
) -> None:
    """Follow the target through a sequence: pose and spin, and with a port the correction."""
    from berthsight.cli import track_run
    from berthsight.cli.frame_lines import guidance_keys, measurement_keys, motion_keys, print_line
    from berthsight.datasets.frames import open_frames
    from berthsight.guidance.settings import Plan
    from berthsight.models.model_file import load_model
    from berthsight.navigation.uncertainty import Uncertainty
    from berthsight.pipeline import Settings
    from berthsight.reporting.overlay import draw_overlay
    from berthsight.reporting.overlay_writer import OverlayWriter
    from berthsight.vision.measurement import Method

    uncertainty = Uncertainty(focal_sigma, principal_point_sigma)
    hints = options.hints_from_options(prior, range_m, region, sun)
    target = load_model(model)
    goal = _port(target, port, port_axis)
    frames = open_frames(source, fps, paced=live)
    lens = options.camera_from_options(camera, camera_name, focal_px, fov_deg, frames.size)
    lens = options.masked(lens, mask)
    settings = Settings(
        Method(method), goal, plan=Plan(advisory=True, match_roll=port_axis is None), uncertainty=uncertainty
    )
    run = track_run.Run(frames, lens, settings, hints)

    with ExitStack() as stack:
        writer = stack.enter_context(OverlayWriter(overlay, frames.fps, [source])) if overlay else None
        if server:
            access = credentials.credentials_from_options(client_cert, client_key, server_ca, token_file)
            results = run.through_server(server, access, target, model.stem)
        else:
            results = run.in_process(target)
        stack.callback(results.close)
        for tracked in results:
            frame, answer = tracked.frame, tracked.answer
            line = measurement_keys(frame, answer.measurement if answer else None, tracked.elapsed_ms)
            line |= motion_keys(frame, answer, tracked.frames_dropped)
            print_line(line | guidance_keys(answer) if goal else line, as_json)
            if writer and answer and frame.image is not None:
                picture = draw_overlay(
                    frame.image, target, lens, answer.measurement, port=goal, advice=answer.advice, caption=frame.name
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
