"""Small videos of a moving texture, encoded by FFmpeg."""

from fractions import Fraction

import av
import cv2
import numpy as np

_TEXTURE = cv2.GaussianBlur(np.random.default_rng(0).uniform(-200, 450, (96, 400)), (0, 0), 1.5)
FRAMES = [np.clip(_TEXTURE[:, 3 * index : 3 * index + 128], 0, 255).astype(np.uint8) for index in range(30)]
KEY_INTERVAL = 10


def _set_up(context, b_frames):
    context.width, context.height, context.time_base, context.thread_count = 128, 96, Fraction(1, 10), 1
    context.pix_fmt = "yuvj420p" if context.name == "mjpeg" else "yuv420p"
    own = f"keyint={KEY_INTERVAL}:min-keyint={KEY_INTERVAL}:scenecut=0:bframes={b_frames}:b-adapt=0:qp=18"
    context.options = {
        "libx264": {"x264-params": own},
        "libx265": {"x265-params": f"{own}:log-level=none:pools=none:frame-threads=1:open-gop=0"},
    }.get(context.name, {"g": str(KEY_INTERVAL), "qmax": "3", "b": "1M", "bf": str(b_frames)})


def _pictures(ticks):
    for tick, pixels in zip(ticks, FRAMES, strict=False):
        picture = av.VideoFrame.from_ndarray(np.dstack([pixels] * 3), "rgb24")
        picture.pts, picture.time_base = tick, Fraction(1, 10)
        yield picture
    yield None


def packets(codec="libx264", b_frames=0):
    """The number of each frame and its bytes, in the order in which they are sent."""
    context = av.CodecContext.create(codec, "w")
    _set_up(context, b_frames)
    return [(packet.pts, bytes(packet)) for picture in _pictures(range(30)) for packet in context.encode(picture)]


def write_video(path, codec="libx264", ticks=range(30), b_frames=0, pixel_aspect=None, spoil=None):
    """`ticks` are tenths of a second. `spoil` gives a frame's bytes as they are to be kept, or None to lose it."""
    with av.open(str(path), "w") as container:
        stream = container.add_stream(codec, 10)
        _set_up(stream.codec_context, b_frames)
        if pixel_aspect:
            stream.codec_context.sample_aspect_ratio = pixel_aspect
        for packet in (packet for picture in _pictures(ticks) for packet in stream.encode(picture)):
            if (content := spoil(packet.pts, bytes(packet)) if spoil else bytes(packet)) is not None:
                packet.update(content)
                container.mux(packet)
    return path


def number_of(image):
    """Which frame it is; None if it is no faithful copy of any."""
    errors = [np.abs(cv2.blur(image - np.float32(frame), (8, 8))).max() for frame in FRAMES]
    return int(np.argmin(errors)) if min(errors) < 6 else None
