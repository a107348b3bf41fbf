"""The short cuts that a frame's pixels take, beside protobuf's own way."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from berthsight import CameraImage, ChaserMotion, Command, Encoding, Frame, Hints, InputError, Narrowing
from berthsight.service.v1 import guidance_pb2, service_pb2, vision_pb2
from berthsight.service.wire import conversion
from berthsight.service.wire.frame_request import FrameRequest, Received, parse_request

PIXELS = np.arange(24, dtype=np.uint8).reshape(4, 6)


def sent(frame, image):
    return service_pb2.TrackRequest.FromString(FrameRequest.of(frame, image, Narrowing()).content)


def received(content):
    request, pixels = parse_request(content)
    return request if pixels is None else service_pb2.TrackRequest(frame=Received(request.frame, pixels).whole())


# Each length takes another byte at 2**7, 2**14 and 2**21, and those of the messages around it a little sooner.
@pytest.mark.parametrize("near", [30, 2**7, 2**14, 2**21])
def test_pixels_of_any_length_are_written_and_read_as_protobuf_does_it(near):
    for size in range(near - 30, near + 2):
        data = b"\x12\x0a\xff" * (size // 3) + bytes(size % 3)
        image = vision_pb2.Image(data=data, encoding=vision_pb2.ENCODING_PNG, bits=8)
        expected = service_pb2.TrackRequest(frame={"image": image, "time_s": 2.5})
        assert sent(Frame(PIXELS, 2.5), CameraImage(data, Encoding.PNG)) == expected
        assert received(expected.SerializeToString()) == expected


def test_an_array_is_sent_as_it_looks_and_as_it_was_when_handed_over():
    pixels = PIXELS.copy()
    request = FrameRequest.of(Frame(pixels, 0.0), pixels.T[::2], Narrowing())
    pixels[:] = 0
    image = service_pb2.TrackRequest.FromString(request.content).frame.image
    assert (image.width, image.height, list(image.data)) == (4, 3, [0, 6, 12, 18, 2, 8, 14, 20, 4, 10, 16, 22])


def test_a_request_can_be_changed_in_all_but_its_image():
    first = Frame(PIXELS, 1.0, Hints(range_m=(2, 3)), ChaserMotion(np.eye(3), np.zeros(3), np.ones(3)))
    request = FrameRequest.of(first, PIXELS, Narrowing())
    before = service_pb2.TrackRequest.FromString(request.content).frame
    assert (before.hints.range_m.furthest_m, before.motion.delta_v_chaser_m_s.z) == (3, 1)
    after = request.changed_to(replace(first, hints=Hints(), motion=None, command=Command.ABORT), 7).content
    assert service_pb2.TrackRequest.FromString(after).frame == service_pb2.Frame(
        image=before.image, time_s=1, command=guidance_pb2.COMMAND_ABORT, frames_dropped=7
    )


def test_data_that_is_no_bytes_is_refused():
    with pytest.raises(InputError, match="must be bytes, not str"):
        sent(Frame(PIXELS, 0.0), CameraImage("frame.png", Encoding.PNG))


def test_the_pixels_of_any_clients_request_are_not_copied():
    content = service_pb2.TrackRequest(frame={"image": {"data": PIXELS.tobytes(), "width": 6}}).SerializeToString()
    _, pixels = parse_request(content)
    assert pixels.obj is content
    assert pixels == PIXELS.tobytes()


@pytest.mark.parametrize("later", [{"frame": {"image": {"data": b"later"}}}, {"frame": {"time_s": 4}}, {"open": {}}])
def test_a_field_that_comes_again_counts_as_it_does_for_protobuf(later):
    content = sent(Frame(PIXELS, 1.0), PIXELS).SerializeToString()
    content += service_pb2.TrackRequest(**later).SerializeToString()
    assert received(content) == service_pb2.TrackRequest.FromString(content)


@settings(max_examples=300, derandomize=True, deadline=None)
@given(st.dictionaries(st.integers(0, 7), st.integers(0, 60) | st.integers(0, 255), max_size=2), st.integers(0, 70))
def test_a_damaged_request_is_read_or_refused_as_by_protobuf(changes, length):
    content = bytearray(sent(Frame(PIXELS, 1.0), PIXELS).SerializeToString())
    for place, byte in changes.items():
        content[place] = byte

    def outcome(read):
        try:
            return read(bytes(content[:length]))
        except InputError as error:
            return str(error)

    assert outcome(received) == outcome(lambda whole: conversion.parse(service_pb2.TrackRequest, whole))
