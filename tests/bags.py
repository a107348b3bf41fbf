"""Bags of frames, written by `rosbags`."""

import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_typestore

START_NS = 1_750_000_000_123_456_789
FORMATS = {
    "ros1": None,
    "ros1-lz4": rosbag1.Writer.CompressionFormat.LZ4,
    "ros1-bz2": rosbag1.Writer.CompressionFormat.BZ2,
    "mcap": None,
    "mcap-zstd": rosbag2.CompressionMode.STORAGE,
    "sqlite3": None,
    "sqlite3-zstd": rosbag2.CompressionMode.MESSAGE,
}


class BagWriter:
    frame = "optical"

    def __init__(self, folder, kind):
        self.ros1, self.connections, self.logged_ns = kind.startswith("ros1"), {}, START_NS
        self.types = get_typestore(Stores.ROS1_NOETIC if self.ros1 else Stores.ROS2_JAZZY)
        self.path = folder / ("run.bag" if self.ros1 else "run")
        if self.ros1:
            self.writer, compression = rosbag1.Writer(self.path), [FORMATS[kind]]
        else:
            storage = rosbag2.StoragePlugin[kind.partition("-")[0].upper()]
            self.writer = rosbag2.Writer(self.path, version=9, storage_plugin=storage)
            compression = [FORMATS[kind], rosbag2.CompressionFormat.ZSTD]
        if FORMATS[kind] is not None:
            self.writer.set_compression(*compression)

    def __enter__(self):
        self.writer.open()
        return self

    def __exit__(self, *_):
        self.writer.close()

    def image(self, topic, stamp_ns, pixels):
        """An array as a raw image, or a file's bytes as a compressed one."""
        if isinstance(pixels, bytes):
            self.write(topic, "CompressedImage", stamp_ns, "jpeg", np.frombuffer(pixels, np.uint8))
        else:
            self.write(topic, "Image", stamp_ns, *pixels.shape, "mono8", 0, pixels.shape[1], pixels.ravel())

    def info(self, topic, stamp_ns, camera, rectified=None):
        projection = np.column_stack(((rectified or camera).matrix, np.zeros(3))).ravel()
        lens = "plumb_bob", np.array(camera.distortion, float), camera.matrix.ravel(), np.eye(3).ravel(), projection
        whole = self.types.types["sensor_msgs/msg/RegionOfInterest"](0, 0, 0, 0, False)
        self.write(topic, "CameraInfo", stamp_ns, camera.height, camera.width, *lens, 0, 0, whole)

    def write(self, topic, name, stamp_ns, *fields):
        kind, make = name if "/" in name else f"sensor_msgs/msg/{name}", self.types.types
        stamp = make["builtin_interfaces/msg/Time"](*divmod(stamp_ns, 10**9))
        header = make["std_msgs/msg/Header"](*[0] * self.ros1, stamp, self.frame)
        message = make[kind](stamp, self.frame, *fields) if "foxglove" in kind else make[kind](header, *fields)
        if topic not in self.connections:
            self.connections[topic] = self.writer.add_connection(topic, kind, typestore=self.types)
        # Recorded at another pace than they were stamped.
        self.logged_ns += 7_000_000
        serialised = (self.types.serialize_ros1 if self.ros1 else self.types.serialize_cdr)(message, kind)
        self.writer.write(self.connections[topic], self.logged_ns, serialised)


def write_bag(folder, kind, camera, frames, interval_ns=200_000_000):
    with BagWriter(folder, kind) as bag:
        for index, pixels in enumerate(frames):
            topic = "/cam/image_raw" + "/compressed" * isinstance(pixels, bytes)
            bag.image(topic, START_NS + index * interval_ns, pixels)
            bag.info("/cam/camera_info", START_NS + index * interval_ns, camera)
    return bag.path
