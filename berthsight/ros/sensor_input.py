"""A sensor beside the node's own camera, with its topic and its calibration."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from sensor_msgs.msg import PointCloud2, Range

from berthsight.datasets.readings.reading_messages import COMPRESSED_DEPTH, reading_of
from berthsight.datasets.ros_messages import COMPRESSED
from berthsight.geometry.mask import Mask
from berthsight.ros.inputs import Images, Lens
from berthsight.ros.topics import Topics
from berthsight.sensors.readings import Reading
from berthsight.sensors.sensor import Sensor, SensorKind
from berthsight.vision.narrowing import Narrowing


class SensorInput:
    """`unlensed` is the `rectified` and the mask of a sensor whose camera is to come from its `camera_info`."""

    def __init__(
        self,
        topics: Topics,
        sensor: Sensor,
        topic: str | None,
        unlensed: tuple[bool | None, Mask | None] | None,
        take: Callable[["SensorInput", Any], None],
    ) -> None:
        self.name, self._sensor, self._narrowing = sensor.name, sensor, Narrowing()
        self._images: Images | None = None
        self._lens: Lens | None = None
        own = re.sub(r"^(?=\d)", "_", re.sub(r"[^A-Za-z0-9]+", "_", sensor.name))
        if sensor.camera is None:
            kind, name = (PointCloud2, "points") if sensor.kind is SensorKind.LIDAR else (Range, "range")
            self.topic = topics.resolved(topic or f"{own}/{name}")
            topics.subscribe(kind, self.topic, lambda message: take(self, message))
            return
        transport = COMPRESSED_DEPTH if sensor.kind is SensorKind.DEPTH else COMPRESSED
        self._images = Images(topics, lambda message: take(self, message), topic or f"{own}/image", transport)
        self.topic = self._images.topic
        if unlensed:
            self._lens = Lens(topics, self.topic.removesuffix(transport), None, *unlensed, f"{own}/camera_info")

    @property
    def calibrated(self) -> bool:
        return self._lens is None or self._lens.known

    def sensor(self) -> Sensor:
        """The same object until its calibration changes. Raises while there is none."""
        if self._lens and (camera := self._lens.camera()) is not self._sensor.camera:
            self._sensor = replace(self._sensor, camera=camera)
        return self._sensor

    def reading(self, message: Any) -> Reading | None:
        return reading_of(self.sensor(), message, self._narrowing, self.topic)

    def match_publishers(self) -> None:
        for each in (self._images, self._lens):
            if each is not None:
                each.match_publisher()
