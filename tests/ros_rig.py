"""A ROS 2 camera and listener for `berthsight ros`, which start only in a network namespace of their own."""

import os
import signal
import socket
import subprocess
import sys
import time
from collections import defaultdict
from contextlib import contextmanager

# Far beyond what anything takes, even with no kernel compiled on a busy machine. It only ends a run that has hung.
PATIENCE_S = 600


def run_isolated(*command, **options):
    """With no interface but loopback, and no shared memory or log folder in common with any other ROS program."""
    user = [] if os.geteuid() == 0 else ["--map-root-user"]
    prepare = 'PATH="$PATH:/usr/sbin" ip link set lo up && mount -t tmpfs none /dev/shm && exec "$@"'
    environment = os.environ | {"ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST", "ROS_LOG_DIR": "/dev/shm/log"}
    environment.pop("ROS_STATIC_PEERS", None)
    wrapped = ["unshare", *user, "--net", "--ipc", "--mount", "sh", "-c", prepare, "sh", *map(str, command)]
    return subprocess.run(wrapped, env=environment, **options)


def is_isolated():
    interfaces = [name for _, name in socket.if_nameindex()]
    return interfaces == ["lo"] and os.environ.get("ROS_AUTOMATIC_DISCOVERY_RANGE") == "LOCALHOST"


def nanoseconds(message):
    return message.header.stamp.sec * 10**9 + message.header.stamp.nanosec


class Rig:
    def __init__(self, node, process):
        self.node, self.process, self.heard, self._publishers = node, process, defaultdict(list), {}

    def listen(self, kind, topic):
        self.node.create_subscription(kind, topic, self.heard[topic].append, 100)
        self.until(lambda: self.node.count_publishers(topic))
        return self.heard[topic]

    def publish(self, topic, message, stamp_ns=None):
        from rclpy.qos import qos_profile_sensor_data

        if topic not in self._publishers:
            self._publishers[topic] = self.node.create_publisher(type(message), topic, qos_profile_sensor_data)
        if stamp_ns is not None:
            message.header.stamp.sec, message.header.stamp.nanosec = divmod(stamp_ns, 10**9)
            message.header.frame_id = "optical"
        self._publishers[topic].publish(message)

    def spin(self, seconds):
        import rclpy

        end_s = time.monotonic() + seconds
        while (left_s := end_s - time.monotonic()) > 0:
            rclpy.spin_once(self.node, timeout_sec=left_s)

    def until(self, done, each_time=lambda: None):
        """Sensor data may be lost, so whatever is needed is sent again and again."""
        deadline_s = time.monotonic() + PATIENCE_S
        while not (result := done()):
            assert self.process.poll() is None, "the node has ended"
            assert time.monotonic() < deadline_s, "it never happened"
            each_time()
            self.spin(0.1)
        return result


@contextmanager
def running_node(*arguments, **options):
    """The node must end cleanly when it is interrupted."""
    import rclpy
    from rclpy.signals import SignalHandlerOptions

    assert is_isolated(), "start ROS only through run_isolated"
    rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    process = subprocess.Popen([sys.executable, "-m", "berthsight", "ros", *map(str, arguments)], **options)
    try:
        yield Rig(rclpy.create_node("rig"), process)
        process.send_signal(signal.SIGINT)
        assert process.wait(PATIENCE_S) == 0
    finally:
        process.kill()
        process.wait()
        rclpy.shutdown()


def raw_image(grey):
    from sensor_msgs.msg import Image

    message = Image(height=grey.shape[0], width=grey.shape[1], encoding="mono8", step=grey.shape[1])
    message.data.frombytes(grey.tobytes())
    return message


def camera_info(camera):
    from sensor_msgs.msg import CameraInfo

    lens = {"distortion_model": "plumb_bob", "d": list(camera.distortion), "k": camera.matrix.ravel()}
    return CameraInfo(width=camera.width, height=camera.height, **lens)
