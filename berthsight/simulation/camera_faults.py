"""What a scenario's faults do to the chaser's pictures."""

from collections import deque
from collections.abc import Mapping
from dataclasses import replace

import cv2
import numpy as np

from berthsight.geometry.pose import Pose
from berthsight.numerics.arrays import Array
from berthsight.rendering.synthetic_camera import Fault, SyntheticCamera
from berthsight.simulation.scenario import MOST_BUFFERS, FaultTable
from berthsight.simulation.world import World

# A surround's radius as a share of the picture's shorter side, unless the scenario gives one.
_SURROUND_SHARE = 0.49


class FaultyCamera:
    def __init__(self, camera: SyntheticCamera) -> None:
        self._camera = camera
        self._buffers: deque[Array] = deque(maxlen=MOST_BUFFERS)
        self._stale_frames = 0

    def photograph(self, world: World, faults: list[FaultTable], seed: int, mounting: Pose | None = None) -> Array:
        """`mounting` is `chaser_from_camera`; by default, that of the stream's own."""
        by_kind: dict[str, FaultTable] = {fault.kind: fault for fault in faults}
        if (frozen := by_kind.get("frozen-frames")) and self._buffers:
            count = min(frozen.buffers or 1, len(self._buffers))
            image, self._stale_frames = self._buffers[self._stale_frames % count - count], self._stale_frames + 1
        else:
            image, self._stale_frames = self._exposed(world, by_kind, seed, mounting), 0
            self._buffers.append(image)
        if "burnt-in-clock" in by_kind:
            text = f"{world.time_s // 60:02.0f}:{world.time_s % 60:04.1f}"
            image = cv2.putText(image.copy(), text, (10, 30), cv2.FONT_HERSHEY_SIMPLEX, 0.8, 255, 2)
        return image

    def _exposed(self, world: World, faults: Mapping[str, FaultTable], seed: int, mounting: Pose | None) -> Array:
        scene = world.scene(mounting, dark="darkness" in faults)
        pose = world.seen_from(mounting) if mounting else world.camera_from_body
        spoilt = Fault.BLACK if "black-frames" in faults else Fault.GLARE if "glare" in faults else None
        scene = replace(scene, sensor=replace(scene.sensor, fault=spoilt))
        image = self._camera.render(pose, scene, seed)
        if surround := faults.get("surround"):
            (height, width), (rows, columns) = image.shape, np.ogrid[: image.shape[0], : image.shape[1]]
            radius_px = surround.radius_px or _SURROUND_SHARE * min(height, width)
            image = image * ((columns - width / 2) ** 2 + (rows - height / 2) ** 2 < radius_px**2)
        return image
