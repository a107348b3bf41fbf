"""Seeded property tests: whatever arrives, the answer is a clear status, and the server stays up."""

import math
from contextlib import suppress
from dataclasses import replace

import cv2
import numpy as np
from google.protobuf.descriptor import FieldDescriptor
from grpc import StatusCode
from hypothesis import given, settings
from hypothesis import strategies as st
from served import GUIDED, BareStream, frame_request, open_request, true_pose

from berthsight import CameraImage, Encoding
from berthsight.errors import InputError
from berthsight.frame import Frame
from berthsight.geometry.camera import Camera
from berthsight.geometry.pose import Pose
from berthsight.navigation.state import ChaserMotion
from berthsight.service.library import Library
from berthsight.service.wire import conversion
from berthsight.vision.measurement import Hints

CLEAR = {StatusCode.OK, StatusCode.INVALID_ARGUMENT, StatusCode.NOT_FOUND, StatusCode.RESOURCE_EXHAUSTED}
NUMBERS = st.sampled_from([math.nan, math.inf, -math.inf, 0.0, -1.0, 1e-300, 1e-9, 1e5, 1e9, 1e300]) | st.floats(-3, 3)
INTEGERS = st.sampled_from([0, 1, 2, 3, 12, 16, 99, 2**31 - 1])


def leaves(message, path=()):
    """The path to each number and enum of a message that is set."""
    for field in message.DESCRIPTOR.fields:
        value = getattr(message, field.name)
        if hasattr(value, "extend"):
            continue
        if field.message_type and message.HasField(field.name):
            yield from leaves(value, (*path, field.name))
        elif isinstance(value, int | float) and not isinstance(value, bool):
            yield (*path, field)


def spoil(request, data):
    *names, field = data.draw(st.sampled_from(list(leaves(request))))
    for name in names:
        request = getattr(request, name)
    setattr(request, field.name, data.draw(NUMBERS if field.type == FieldDescriptor.TYPE_DOUBLE else INTEGERS))


def check(server, *requests):
    with BareStream(server.address, *requests) as stream:
        responses = stream.finish()
        code, message = stream.status()
    assert code in CLEAR, message
    assert message or code is StatusCode.OK
    for response in responses[1:]:
        answer = conversion.decode(response)  # It refuses any number that is not finite.
        assert not answer.measurement.valid or answer.measurement.covariance.shape == (6, 6)


@settings(max_examples=40)
@given(st.lists(st.binary(max_size=40), min_size=1, max_size=3), st.booleans())
def test_any_bytes_get_a_clear_status(server, contents, after_open):
    check(server, *([open_request()] if after_open else []), *contents)


def test_fields_from_a_later_release_are_passed_over_and_its_enum_values_refused(server, frames):
    field_900 = b"\xa0\x38\x01"
    opening, frame, later = open_request(settings=GUIDED), frame_request(frames[0]), frame_request(frames[1])
    for message in (opening, opening.open, opening.open.settings.plan, frame.frame, frame.frame.image):
        message.MergeFromString(field_900)
    later.frame.command = 900
    with BareStream(server.address, opening, frame, later) as stream:
        assert stream.finish()[1].measurement.valid
        code, message = stream.status()
    assert code is StatusCode.INVALID_ARGUMENT and "command" in message


@settings(max_examples=40)
@given(st.data())
def test_any_numbers_get_a_clear_status_or_a_finite_answer(server, frames, data):
    hints = Hints(true_pose(0), (10.0, 30.0), (200, 150, 240, 180), np.array([0.2, -0.3, -1.0]))
    motion = ChaserMotion(np.eye(3), np.zeros(3), np.zeros(3), np.eye(3))
    requests = [
        open_request(settings=replace(GUIDED, latency_s=0.1)),
        *(frame_request(replace(frame, hints=hints, motion=motion)) for frame in frames[:3]),
    ]
    for _ in range(data.draw(st.integers(1, 2))):
        spoil(data.draw(st.sampled_from(requests)), data)
    check(server, *requests)


@settings(max_examples=15)
@given(
    st.integers(1, 40), st.integers(1, 40), st.sampled_from([1.0, 30.0, 1e7]), st.sampled_from(["auto", "signature"])
)
def test_any_small_image_is_answered_and_not_valid(client, width, height, focal_px, method):
    image = np.random.default_rng(width).integers(0, 256, (height, width), dtype=np.uint8)
    hints = Hints(prior=Pose(np.eye(3), np.array([0, 0, 5.0])))
    with client.stream("", Camera.centred(width, height, focal_px), replace(GUIDED, method=method)) as stream:
        assert not stream.step(Frame(image, 0.0, hints)).measurement.valid


@settings(max_examples=200)
@given(st.data())
def test_any_layout_or_damaged_file_is_decoded_or_refused(data):
    camera, encoding = Camera.centred(8, 6, 9.0), data.draw(st.sampled_from(Encoding))
    if encoding in (Encoding.JPEG, Encoding.PNG):
        content = bytearray(cv2.imencode(f".{encoding}", np.arange(48, dtype=np.uint8).reshape(6, 8))[1].tobytes())
        content[data.draw(st.integers(0, len(content) - 1))] = data.draw(st.integers(0, 255))
    else:
        content = bytes(data.draw(st.sampled_from([48, 72, 96, 144, 288]) | st.integers(0, 300)))
    layout = data.draw(st.tuples(st.sampled_from([-1, 0, 8, 12, 16, 17]), st.integers(-2, 50), st.booleans()))
    with suppress(InputError):
        grey = CameraImage(bytes(content), encoding, 8, 6, *layout).grey(camera)
        assert (grey.shape, grey.dtype) == ((6, 8), np.uint8)


@settings(max_examples=15)
@given(st.data())
def test_a_damaged_model_file_is_left_out(telescope_model_path, tmp_path_factory, data):
    content = bytearray(telescope_model_path.read_bytes())
    places = st.integers(0, 300) | st.integers(0, len(content) - 1)
    if data.draw(st.booleans()):
        content[data.draw(places)] ^= data.draw(st.integers(1, 255))
    else:
        del content[data.draw(places) :]
    folder = tmp_path_factory.getbasetemp() / "damaged-model"
    folder.mkdir(exist_ok=True)
    (folder / "probe.model").write_bytes(content)
    library = Library([folder])
    library.refresh(lambda _: None)
    assert library.models == []
