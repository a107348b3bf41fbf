"""`berthsight ros`."""

from collections.abc import Sequence
from functools import partial
from typing import Annotated

import typer

from berthsight.cli import credentials, options, run_options
from berthsight.errors import InputError

_ROS_MODULES = ("rclpy", "diagnostic_msgs", "geometry_msgs", "nav_msgs", "sensor_msgs", "std_srvs")


def arranged(arguments: Sequence[str]) -> list[str]:
    """With all from `--ros-args` to the end, or to `--`, wrapped so that it reaches ROS as it is."""
    wrapped, inside = [], False
    for argument in arguments:
        inside = inside or argument == "--ros-args"
        wrapped.append(f"--ros-args={argument}" if inside else argument)
        inside = inside and argument != "--"
    return wrapped


def command(
    model: options.ModelFile,
    settings: run_options.SettingsFile = None,
    camera: options.CameraFile = None,
    camera_name: options.CameraName = None,
    rectified: options.Rectified = None,
    mask: options.MaskFile = None,
    server: run_options.ServerAddress = None,
    server_ca: credentials.ServerCa = None,
    client_cert: credentials.ClientCert = None,
    client_key: credentials.ClientKey = None,
    token_file: credentials.TokenFile = None,
    ros_arguments: Annotated[
        list[str] | None, typer.Option("--ros-args", metavar="...", help="Remappings and parameters, as for any node.")
    ] = None,
    sensor: Annotated[
        list[str] | None, typer.Option("--sensor", metavar="NAME=TOPIC", help="The topic of a sensor of the settings.")
    ] = None,
) -> None:
    """Be a ROS 2 node: take `image` and `camera_info`, and publish the pose, the state and the correction."""
    import importlib

    for module in _ROS_MODULES:
        try:
            importlib.import_module(module)
        except ImportError as error:
            raise InputError(
                f"the node needs ROS 2's {module} ({str(error).partition(chr(10))[0]}). Source your ROS 2's setup.bash "
                "and use its Python; or run: pip install 'berthsight[ros]'"
            ) from error

    from berthsight.cli.track_run import service
    from berthsight.datasets.images import read_mask
    from berthsight.models.model_file import load_model
    from berthsight.ros.node import Options, run

    target = load_model(model)
    access = credentials.credentials_from_options(client_cert, client_key, server_ca, token_file) if server else None
    lens = None
    if camera or camera_name:
        lens = options.camera_from_options(camera, camera_name, None, None, None, rectified=rectified)
    reach = partial(service, target, model.stem, server, access)
    shown, topics = read_mask(mask, lens) if mask else None, run_options.sensor_places(sensor)
    run(Options(target, reach, settings, lens, rectified, shown, topics), ros_arguments or [])
