"""`berthsight render`: labelled synthetic frames of any target."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from berthsight.cli import options
from berthsight.cli.target_options import ImageSize, Scale, Seed, Units, chosen_camera
from berthsight.errors import InputError

if TYPE_CHECKING:
    from berthsight.models.target import Port, Target
    from berthsight.rendering.hinge_motion import Degrees, HingeSetting
    from berthsight.rendering.sensor import Fault


def _option(name: str, metavar: str | None, text: str, **limits: Any) -> Any:
    return typer.Option(name, metavar=metavar, help=text, **limits)


def command(
    source: Annotated[Path, typer.Argument(metavar="MODEL|MESH", help="A model, a mesh or a target file.")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="SET", help="The folder to fill, or to finish.")],
    kind: Annotated[Literal["stills", "tumble", "approach"], _option("--kind", None, "What the set shows.")] = "stills",
    count: Annotated[
        int | None, _option("--count", "N", "Frames; by default 50 stills, or 150 of a sequence.", min=1, max=10**6)
    ] = None,
    light: Annotated[
        Literal["lit", "shadow"], _option("--light", None, "The sun behind the camera, or 35 to 100 degrees off.")
    ] = "lit",
    sun: Annotated[str | None, _option("--sun", "X,Y,Z", "One direction to the sun, in the camera frame.")] = None,
    background: Annotated[
        str, _option("--background", "black|earth|PATH", "Black sky, a procedural Earth, or your picture or folder.")
    ] = "black",
    faults: Annotated[
        str,
        _option("--faults", "NAME,...", "Of black, white, static, glare, defocus, smear, hot-pixels and lost-rows."),
    ] = "",
    fault_share: Annotated[float, _option("--fault-share", "P", "The share of frames with a fault.")] = 0.1,
    blur_px: Annotated[float, _option("--blur-px", "SIGMA", "The optics' blur.")] = 0.6,
    noise: Annotated[float, _option("--noise", "LEVELS", "The sensor's noise, in grey levels.")] = 1.5,
    range_m: Annotated[
        str | None, _option("--range", "NEAR,FAR", "Metres to the target's middle, or in an approach to the port.")
    ] = None,
    fps: Annotated[float | None, _option("--fps", "F", "Frames a second; 5, or 1 in an approach.")] = None,
    spin_deg_s: Annotated[float | None, _option("--spin-deg-s", "RATE", "A tumble's first rate; by default 6.")] = None,
    port: Annotated[str | None, _option("--port", "NAME", "The port to approach; by default the first.")] = None,
    renderer: Annotated[
        Literal["raster", "pyrender"], _option("--renderer", None, "The built-in rasteriser, or OpenGL.")
    ] = "raster",
    hinge_deg: Annotated[
        str | None,
        _option("--hinge-deg", "ANGLE", "Free hinges' angles: a number or random, for all or as NAME=ANGLE,..."),
    ] = None,
    hinge_rate_deg_s: Annotated[
        str | None, _option("--hinge-rate-deg-s", "RATE", "Their rates in a sequence, likewise; random is up to 1.")
    ] = None,
    as_built: Annotated[
        Path | None, _option("--as-built", "FILE", "A mesh or a target file to show in place of the model's mesh.")
    ] = None,
    camera_file: options.CameraFile = None,
    camera_name: options.CameraName = None,
    focal_px: options.FocalPx = None,
    fov_deg: options.FovDeg = None,
    size: ImageSize = None,
    units: Units = None,
    scale: Scale = None,
    seed: Seed = 0,
    jobs: options.Jobs = None,
    cluster: options.Cluster = None,
) -> None:
    """Render a labelled set of stills, a tumble or an approach, which `evaluate` reads."""
    from berthsight.evaluation.render_set import render_set
    from berthsight.rendering.render_shots import SetPlan
    from berthsight.rendering.sensor import Sensor

    plan = SetPlan(
        kind=kind,
        count=count or (50 if kind == "stills" else 150),
        seed=seed,
        light=light,
        sun=_sun(sun),
        earth=background == "earth",
        sensor=Sensor(_within(blur_px, 0, 20, "--blur-px"), None, noise_levels=_within(noise, 0, 100, "--noise")),
        faults=_faults(faults),
        fault_share=_within(fault_share, 0, 1, "--fault-share"),
        range_m=_range(range_m),
        fps=(1.0 if kind == "approach" else 5.0) if fps is None else _within(fps, 0.01, 10_000, "--fps"),
        spin_rad_s=math.radians(6.0 if spin_deg_s is None else _within(spin_deg_s, 0, 720, "--spin-deg-s")),
        hinge_deg=_hinge_setting(hinge_deg, "--hinge-deg"),
        hinge_rate_deg_s=_hinge_setting(hinge_rate_deg_s, "--hinge-rate-deg-s"),
    )
    for flag, value, kinds in (
        ("--port", port, ("approach",)),
        ("--spin-deg-s", spin_deg_s, ("tumble",)),
        ("--hinge-rate-deg-s", hinge_rate_deg_s, ("tumble", "approach")),
        ("--fps", fps, ("tumble", "approach")),
    ):
        if value is not None and kind not in kinds:
            raise InputError(f"{flag} does not apply to --kind {kind}; give --kind {' or '.join(kinds)}")
    pictures = _pictures(background)
    camera = chosen_camera(camera_file, camera_name, focal_px, fov_deg, size)
    target, approached = _shown(source, as_built, units, scale, port)
    render_set(
        output, target.mesh, camera, plan,
        port=approached, pictures=pictures, renderer=renderer, jobs=jobs, cluster=cluster,
        hinges=target.hinges, markers=target.markers,
    )  # fmt: skip
    print(f"{output}: {plan.count} frames of {camera.width}x{camera.height}, with labels.json and camera.json")


def _pictures(background: str) -> list[Path]:
    from berthsight.datasets.images import list_images

    if background in ("black", "earth"):
        return []
    path = Path(background)
    if not path.exists():
        raise InputError(f"{path} does not exist; --background takes black, earth, or a picture or a folder of them")
    return list_images(path) if path.is_dir() else [path]


def _shown(
    source: Path, as_built: Path | None, units: str | None, scale: float | None, port_name: str | None
) -> "tuple[Target, Port | None]":
    from berthsight.cad.as_built import load_craft, marked_as_built, port_as_built, warn_if_unlike

    craft = load_craft(as_built or source, units, scale)
    if as_built is None:
        return craft, _port(source, craft, port_name)
    drawn = load_craft(source)
    warn_if_unlike(craft, drawn.mesh)
    port = _port(source, drawn, port_name) if drawn.ports else _port(as_built, craft, port_name)
    return marked_as_built(craft, drawn.markers), port and port_as_built(craft, port)


def _port(source: Path, target: "Target", name: str | None) -> "Port | None":
    found = next((port for port in target.ports if name in (None, port.name)), None)
    if found is None and name is not None:
        known = ", ".join(port.name for port in target.ports) or "none; a target file declares them"
        raise InputError(f"{source} has no port {name!r}; its ports: {known}")
    return found


def _within(value: float, least: float, most: float, flag: str) -> float:
    if not least <= value <= most:
        raise InputError(f"{flag} must be from {least:g} to {most:g}, not {value:g}")
    return value


def _sun(text: str | None) -> tuple[float, ...] | None:
    direction = options.hints_from_options(None, None, None, text).sun_camera
    return None if direction is None else tuple(direction.tolist())


def _range(text: str | None) -> tuple[float, ...] | None:
    if text is None:
        return None
    near, far = options.numbers(text, 2, "--range")
    if not 0 < near <= far <= 1e6:
        raise InputError(f"--range must be NEAR,FAR in metres with 0 < NEAR <= FAR <= 1e6, not {text!r}")
    return near, far


def _hinge_setting(text: str | None, flag: str) -> "HingeSetting":
    def degrees(word: str) -> "Degrees":
        try:
            return "random" if word.strip() == "random" else _within(float(word), -1e4, 1e4, flag)
        except ValueError:
            raise InputError(f"{flag} takes a number or random, alone or as NAME=VALUE,...; not {text!r}") from None

    if text is None or "=" not in text:
        return None if text is None else degrees(text)
    return {name.strip(): degrees(value) for name, _, value in (item.rpartition("=") for item in text.split(","))}


def _faults(text: str) -> "tuple[Fault, ...]":
    from berthsight.rendering.sensor import Fault

    names = text.replace(",", " ").split()
    if unknown := [name for name in names if name not in list(Fault)]:
        raise InputError(f"--faults has no {unknown[0]!r}; choose from {', '.join(Fault)}")
    return tuple(map(Fault, names))
