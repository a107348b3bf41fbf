"""Stream recorded frames to a server as a guidance loop would, and print pose, spin and a correction for each.

    berthsight render probe.model -o approach --kind approach
    berthsight serve probe.model &
    python examples/guidance_loop.py approach

The folder holds camera.json and images/. The port is the one given with --port, else the model's first, else the
point that the folder's labels.json says is being approached.
"""

import argparse
import json
import sys
from pathlib import Path

import numpy as np

import berthsight
from berthsight import Client, Frame, InputError, Plan, Port, Settings, Stream, StreamAnswer, Unreachable


def approached_port(labels: Path) -> Port:
    """The point `port_body_m`, whose axis runs from the body's origin through it. No pose is read."""
    try:
        position = np.array(json.loads(labels.read_bytes())[0]["port_body_m"], dtype=float)
    except (OSError, ValueError, LookupError) as error:
        raise InputError(
            f"the model has no port, and {labels} names none; train from a target file with one"
        ) from error
    axis = position / np.linalg.norm(position)
    up = np.cross(axis, np.eye(3)[np.argmin(np.abs(axis))])
    return Port("approached", position, axis, up / np.linalg.norm(up))


def describe(answer: StreamAnswer, stream: Stream) -> str:
    pose = answer.measurement.pose
    if not answer.measurement.valid or pose is None:
        parts = [f"not valid: {answer.measurement.reason}"]
    else:
        parts = [f"q {pose.quaternion_wxyz}  t {pose.translation} m"]
    if answer.state:
        parts.append(f"spin {np.degrees(answer.state.angular_velocity_body_rad_s)} deg/s")
    # This is what to fly. If answers stop, the same call turns to the fallback by itself.
    if (manoeuvre := stream.correction()) and answer.advice:
        parts.append(f"{answer.advice.phase}  delta-v {manoeuvre.delta_v_chaser_m_s} m/s")
    return "  ".join(parts)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--server", default="127.0.0.1:50051")
    parser.add_argument("--target", help="its name on the server; by default the first")
    parser.add_argument("--port", help="the name of one of the model's ports")
    parser.add_argument("--fps", type=float, default=1.0, help="frames a second; 1 by default")
    arguments = parser.parse_args()
    if not arguments.fps > 0:
        parser.error("--fps must be above 0")
    np.set_printoptions(formatter={"float": "{:+.3f}".format})

    camera = berthsight.load_camera(arguments.folder / "camera.json")
    images = sorted(arguments.folder.glob("images/*"))
    if not images:
        raise InputError(f"{arguments.folder / 'images'} holds no images")
    client = Client(arguments.server)
    client.wait_until_serving()
    target = next((each for each in client.targets() if arguments.target in (None, each.name)), None)
    if target is None:
        raise InputError(f"{arguments.server} has no target {arguments.target!r}")
    port = arguments.port or (target.ports[0] if target.ports else approached_port(arguments.folder / "labels.json"))

    # Nobody flies these corrections, so the plan is advisory. A live loop would leave that out, describe its chaser,
    # open the stream with Mode.LATEST_FRAME, and give each Frame the chaser's own motion.
    settings = Settings(port=port, plan=Plan(advisory=True, match_roll=bool(target.ports)))
    with client.stream(target.name, camera, settings) as stream:
        for index, path in enumerate(images):
            answer = stream.step(Frame(berthsight.read_image(path), index / arguments.fps))
            print(path.name, describe(answer, stream), sep="  ")


if __name__ == "__main__":
    try:
        main()
    except (InputError, Unreachable) as problem:
        print(f"error: {problem}", file=sys.stderr)
        sys.exit(2)
