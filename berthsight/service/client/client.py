"""The Python client."""

from collections.abc import Callable, Iterable
from typing import Any

import grpc
from google.protobuf.message import Message
from numpy.typing import ArrayLike

from berthsight.geometry.camera import Camera
from berthsight.geometry.pose import Pose
from berthsight.sensors.sensor import Sensor, checked_rig
from berthsight.sensors.uncertainty import Uncertainty
from berthsight.service.access import DEFAULT_ADDRESS, Credentials
from berthsight.service.client.channel import Endpoint
from berthsight.service.client.stream import Stream
from berthsight.service.v1 import service_pb2, service_pb2_grpc
from berthsight.service.wire import conversion
from berthsight.service.wire.images import CameraImage
from berthsight.service.wire.messages import Mode, TargetInfo
from berthsight.service.wire.readings import Sent, sendable_readings
from berthsight.settings import Settings
from berthsight.vision.measurement import Hints, Measurement, Method


class Client:
    """Calls a Berthsight server. It holds no connection itself, and may be shared between threads.

    A request that the server turns down raises `Refusal`, an `InputError` with the gRPC status as its `code`. When no
    answer comes within `timeout_s`, the error is `Unreachable`. A `target` is a name or a checksum from `targets()`,
    or "" for a server that has only one.
    """

    def __init__(
        self, address: str = DEFAULT_ADDRESS, credentials: Credentials | None = None, timeout_s: float = 60.0
    ) -> None:
        self._endpoint, self._timeout_s = Endpoint(address, credentials), timeout_s
        conversion.warm_up()

    def wait_until_serving(self, timeout_s: float = 120.0) -> None:
        self._endpoint.wait_until_serving(timeout_s)

    def targets(self) -> list[TargetInfo]:
        return list(self._call("ListTargets", service_pb2.ListTargetsRequest()).get("targets", ()))

    def estimate(
        self,
        target: str,
        camera: Camera,
        image: CameraImage | ArrayLike | None,
        hints: Hints | None = None,
        method: Method = Method.AUTO,
        uncertainty: Uncertainty | None = None,
        *,
        sensors: Iterable[Sensor] = (),
        readings: Sent | None = None,
        chaser_from_camera: Pose | None = None,
    ) -> Measurement:
        """The pose in one image, and in what any `sensors` read at the same instant, with no memory of any other."""
        rig = checked_rig(sensors)
        request = conversion.compose(
            service_pb2.EstimateRequest,
            target=target,
            camera=camera,
            image=None if image is None else CameraImage.of(image),
            hints=hints,
            method=method,
            uncertainty=uncertainty,
            sensors=rig,
            readings=None if readings is None else sendable_readings(rig, readings),
            chaser_from_camera=chaser_from_camera,
        )
        response = self._call("Estimate", request)
        if (rig or request.uncertainty.mesh_share) and not response.get("heeds_sensors"):
            raise self._endpoint.too_old_for("the sensors" if rig else "mesh_share")
        return response["measurement"]

    def stream(
        self,
        target: str,
        camera: Camera,
        settings: Settings | None = None,
        mode: Mode = Mode.EVERY_FRAME,
        *,
        clock: Callable[[], float] | None = None,
        reconnect_s: float = 0.0,
    ) -> Stream:
        """Open a track, or raise as `Stream.step` does.

        `clock` gives the present on the frames' own time scale; by default, time is taken to run on from that of the
        last frame sent. `reconnect_s` is how long one `step` goes on trying to reach a server that has gone.
        """
        request = conversion.compose(service_pb2.Open, target=target, camera=camera, settings=settings, mode=mode)
        sensors = settings.sensors if settings else ()
        return Stream(self._endpoint, request, clock, self._timeout_s, reconnect_s, sensors)

    def _call(self, method: str, request: Message) -> dict[str, Any]:
        with self._endpoint.connect() as channel:
            call = getattr(service_pb2_grpc.BerthsightStub(channel), method)
            try:
                return conversion.decode_fields(call(request, self._timeout_s, self._endpoint.metadata))
            except grpc.RpcError as error:
                raise self._endpoint.explain(error) from None
