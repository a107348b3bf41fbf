"""The ROS node under a camera's load: how many frames become poses, how late, and whether its memory grows.

    python benchmarks/ros_node.py MODEL [--fps 30] [--seconds 60]

It needs the extra `ros`, and runs in a network namespace of its own. The target turns once in 600 frames of 640x480.
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np
import psutil
from scipy.spatial.transform import Rotation

import berthsight

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from ros_rig import camera_info, is_isolated, nanoseconds, raw_image, run_isolated, running_node

CAMERA, TURN_FRAMES = berthsight.Camera.centred(640, 480, 700), 600
SETTLING_S = 5.0


def one_turn(model):
    for index in range(TURN_FRAMES):
        turn = Rotation.from_rotvec(2 * np.pi * index / TURN_FRAMES * np.array([0.36, 0.8, 0.48]))
        rotation = (turn * Rotation.from_rotvec([0.9, 0.5, 0])).as_matrix()
        pose = berthsight.Pose(rotation, [0, 0, 4.5 * model.mesh.radius] - rotation @ model.mesh.centre)
        yield raw_image(berthsight.render(model, CAMERA, pose, seed=index)), pose


def main(arguments):
    from geometry_msgs.msg import PoseWithCovarianceStamped

    shots, info = list(one_turn(berthsight.load(arguments.model))), camera_info(CAMERA)
    with running_node(arguments.model) as rig:
        arrived, sent, memory_mb, node = {}, {}, [], psutil.Process(rig.process.pid)
        hear = lambda pose: arrived.update({nanoseconds(pose): (time.time_ns(), pose.pose.pose)})  # noqa: E731
        rig.node.create_subscription(PoseWithCovarianceStamped, "/berthsight/pose", hear, 100)
        rig.until(lambda: rig.node.count_subscribers("/camera_info"))
        print("the camera starts", file=sys.stderr, flush=True)
        settling, start_s = round(SETTLING_S * arguments.fps), time.monotonic()
        for index in range(settling + round(arguments.seconds * arguments.fps)):
            rig.spin(start_s + index / arguments.fps - time.monotonic())
            (image, truth), stamp_ns = shots[index % TURN_FRAMES], time.time_ns()
            rig.publish("/camera_info", info, stamp_ns)
            rig.publish("/image", image, stamp_ns)
            sent[stamp_ns] = truth
            if index == settling:
                cpu_s = -sum(node.cpu_times()[:2])
            if index >= settling and index % round(arguments.fps) == 0:
                memory_mb.append(sum(each.memory_info().rss for each in (node, *node.children(True))) / 1e6)
        cpu_s += sum(node.cpu_times()[:2])
        rig.spin(1.0)

    counted = list(sent)[settling:]
    answered = [stamp for stamp in counted if stamp in arrived]
    late_ms = [(arrived[stamp][0] - stamp) / 1e6 for stamp in answered]
    turns = Rotation.from_quat(
        [[getattr(arrived[stamp][1].orientation, axis) for axis in "xyzw"] for stamp in answered]
    )
    errors_deg = np.degrees(
        (turns.inv() * Rotation.from_matrix([sent[stamp].rotation for stamp in answered])).magnitude()
    )
    print(f"{len(counted)} frames, {len(answered)} poses: {1 - len(answered) / len(counted):.2%} dropped or not valid")
    print(f"poses whose stamp is no image's: {len(arrived.keys() - sent.keys())}")
    print(f"against that image's truth: median {np.median(errors_deg):.2f} deg, most {errors_deg.max():.2f}")
    spread = np.median(late_ms), np.mean(late_ms), np.percentile(late_ms, 99), max(late_ms)
    print("image to pose: median {:.1f} ms, mean {:.1f}, 99th percentile {:.1f}, most {:.1f}".format(*spread))
    print("memory, MB, in each sixth of the run:", *(f"{part.mean():.1f}" for part in np.array_split(memory_mb, 6)))
    print(f"the node's load: {cpu_s / arguments.seconds:.2f} cores")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("model")
    parser.add_argument("--fps", type=float, default=30.0)
    parser.add_argument("--seconds", type=float, default=60.0)
    parsed = parser.parse_args()
    sys.exit(main(parsed) if is_isolated() else run_isolated(sys.executable, *sys.argv).returncode)
