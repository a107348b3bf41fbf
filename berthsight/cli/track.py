"""`berthsight track`."""

from __future__ import annotations

import logging
import math
from contextlib import ExitStack
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated, Any

import typer

from berthsight.cli import credentials, options
from berthsight.errors import InputError

if TYPE_CHECKING:
    from berthsight.cli.track_run import Tracked
    from berthsight.models.model import TargetModel
    from berthsight.models.target import Port

_log = logging.getLogger(__name__)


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
    from berthsight.datasets.frames import open_frames
    from berthsight.datasets.overlay import draw_overlay
    from berthsight.datasets.overlay_writer import OverlayWriter
    from berthsight.guidance.settings import Plan
    from berthsight.models.model_file import load_model
    from berthsight.pipeline import Settings
    from berthsight.vision.measurement import Method

    hints = options.hints_from_options(prior, range_m, region, sun)
    target = load_model(model)
    goal = _port(target, port, port_axis)
    frames = open_frames(source, fps, paced=live)
    lens = options.camera_from_options(camera, camera_name, focal_px, fov_deg, frames.size)
    settings = Settings(Method(method), goal, plan=Plan(advisory=True, match_roll=port_axis is None))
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
            line = _line(tracked, guided=goal is not None)
            if as_json:
                options.print_json(line)
            else:
                print(_text(line), flush=True)
            frame, answer = tracked.frame, tracked.answer
            if writer and answer and frame.image is not None:
                details: dict[str, Any] = {"port": goal, "advice": answer.advice, "caption": frame.name}
                writer.write(frame.name, draw_overlay(frame.image, target, lens, answer.measurement, **details))
    if run.unusable:
        _log.warning("%d images could not be used", run.unusable)
    if run.misfit:
        raise run.misfit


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


def _line(tracked: Tracked, guided: bool) -> dict[str, Any]:
    frame, answer = tracked.frame, tracked.answer
    state, advice = (answer.state, answer.advice) if answer else (None, None)
    line = options.measurement_line(
        frame.name, answer.measurement if answer else None, tracked.elapsed_ms, frame.problem
    )
    line |= {
        "time_s": frame.time_s,
        "track_state": answer and str(answer.track_state),
        "frames_dropped": tracked.frames_dropped,
        "angular_velocity_body_rad_s": state and state.angular_velocity_body_rad_s,
        "velocity_camera_m_s": state and state.velocity_camera_m_s,
    }
    if guided:
        line |= {
            "delta_v_camera_m_s": answer and answer.delta_v_camera_m_s,
            "phase": advice and str(advice.phase),
            "cause": advice and str(advice.cause),
            "port_error": asdict(advice.port_error) if advice and advice.port_error else None,
        }
    return line


def _text(line: dict[str, Any]) -> str:
    parts = [options.measurement_text(line)]
    if (spin := line["angular_velocity_body_rad_s"]) is not None:
        parts.append(f"spin {' '.join(f'{math.degrees(rate):+.2f}' for rate in spin)} deg/s")
    if (delta_v := line.get("delta_v_camera_m_s")) is not None:
        parts.append(f"dv {' '.join(f'{speed:+.3f}' for speed in delta_v)} m/s")
    if line.get("phase"):
        parts.append(line["phase"].replace("_", " "))
    if line["frames_dropped"]:
        parts.append(f"{line['frames_dropped']} dropped")
    return "  ".join(parts)
