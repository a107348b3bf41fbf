"""ROS's camera messages as frames and cameras. They may come from rclpy, or from a bag of either ROS."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np

from berthsight.datasets.camera_info import camera_from_info
from berthsight.errors import InputError
from berthsight.geometry.camera import Camera
from berthsight.numerics.arrays import Array
from berthsight.vision.images import MOST_IMAGE_PIXELS, decode_image, grey_frame
from berthsight.vision.narrowing import Narrowing

COMPRESSED = "/compressed"
"""What `image_transport` adds to an image's topic."""

_TRANSPORT = re.compile(r"(?<=[^/])/(compressed(_?video|Depth)?|ffmpeg|foxglove|h26[45]|hevc)$", re.IGNORECASE)
# Publishers name the codec, or the encoder that they used: `libx264`, `hevc_nvenc`.
_CODECS = {"h264": r"[hx]\.?264|avc", "hevc": r"[hx]\.?265|hevc", "vp9": "vp9", "vp8": "vp8|libvpx", "libdav1d": "av1"}
_NAMED = re.compile(r"(mono|rgb|bgr|rgba|bgra|bayer_(?:rggb|bggr|gbrg|grbg))(8|16)")
_OPENCV = re.compile(r"(8U|16U|16S|32S|32F|64F)(?:C([134]))?")
_CHANNELS = {"rgb": 3, "bgr": 3, "rgba": 4, "bgra": 4}
# Which byte of each pair is the brightness.
_LUMA = {"yuv422": 1, "uyvy": 1, "yuv422_yuy2": 0, "yuyv": 0}
# These begin with a whole plane of brightness.
_PLANAR = ("nv12", "nv21", "nv24")
# Calibrations this near alike differ by less than any is known to.
_SAME_SHARE = 1e-3


def stamp_ns(message: Any) -> int:
    stamp = message.header.stamp if hasattr(message, "header") else message.timestamp
    return stamp.sec * 10**9 + stamp.nanosec


def frame_id(message: Any) -> str:
    return getattr(message, "header", message).frame_id.lstrip("/")


def base_topic(image_topic: str) -> str:
    """Without what a transport adds to it."""
    return _TRANSPORT.sub("", image_topic)


def info_topic(image_topic: str) -> str:
    """Where ROS's convention puts an image's calibration."""
    return base_topic(image_topic).rpartition("/")[0] + "/camera_info"


def says_rectified(image_topic: str) -> bool:
    """Whether the topic is named as `image_proc` names rectified frames."""
    return "rect" in base_topic(image_topic).rpartition("/")[2].split("_")


def video_codec(message: Any) -> str | None:
    """FFmpeg's name for the decoder of a packet of video; None for a picture that stands alone."""
    if hasattr(message, "step"):
        return None
    stated = message.format if hasattr(message, "format") else message.encoding
    codec = next((name for name, pattern in _CODECS.items() if re.search(pattern, stated.lower())), None)
    if codec is None and not hasattr(message, "format"):
        raise InputError(f"video in {stated!r} cannot be read; use H.264, H.265, VP8, VP9 or AV1")
    return codec


def grey_of(message: Any, narrowing: Narrowing, name: str = "the image") -> Array:
    """The (height, width) uint8 frame of an `Image` or a `CompressedImage`. `narrowing` is its sequence's."""
    if not hasattr(message, "format"):
        try:
            return grey_frame(pixels_of(message), narrowing=narrowing)
        except InputError as error:
            raise InputError(f"{name}: {error}") from error
    if "compressedDepth" in message.format:
        raise InputError(f"{name} is a depth map, not a camera's picture")
    grey = decode_image(bytes(message.data), name, narrowing=narrowing)
    # The format is the camera's encoding, and then any that the picture was turned into before it was compressed.
    mosaic = re.match(r"bayer_(rggb|bggr|gbrg|grbg)(?!.*compressed +(mono|rgb|bgr))", message.format)
    return _demosaiced(grey, mosaic[1]) if mosaic else grey


def pixels_of(message: Any) -> Array:
    encoding, height, width = message.encoding, message.height, message.width
    if width * height > MOST_IMAGE_PIXELS:
        raise InputError(f"{width}x{height} is more than {MOST_IMAGE_PIXELS // 10**6} megapixels, the limit")
    if named := _NAMED.fullmatch(encoding.lower()):
        layout, kind, channels = named[1], f"u{int(named[2]) // 8}", _CHANNELS.get(named[1], 1)
    elif plain := _OPENCV.fullmatch(encoding.upper()):
        letter, channels = {"U": "u", "S": "i", "F": "f"}[plain[1][-1]], int(plain[2] or 1)
        layout, kind = "bgr" if channels > 1 else "mono", f"{letter}{int(plain[1][:-1]) // 8}"
    elif encoding.lower() in (*_LUMA, *_PLANAR):
        layout, kind, channels = encoding.lower(), "u1", 2 if encoding.lower() in _LUMA else 1
    else:
        raise InputError(
            f"the encoding {encoding!r} cannot be read; use mono, RGB, BGR, Bayer or YUV, or OpenCV's such as 16UC1"
        )
    sample = np.dtype((">" if message.is_bigendian else "<") + kind)
    used, data = width * channels * sample.itemsize, np.frombuffer(message.data, np.uint8)
    step = message.step or used
    if min(width, height) < 1 or step < used or len(data) < step * (height - 1) + used:
        raise InputError(f"{len(data)} bytes in rows of {step} cannot hold {width}x{height} pixels of {encoding}")
    strides = step, channels * sample.itemsize, sample.itemsize
    pixels = np.ndarray((height, width, channels), sample, data, strides=strides).astype(kind, order="C")
    if layout in _LUMA:
        return pixels[..., _LUMA[layout]]
    if layout.startswith("bayer"):
        return _demosaiced(pixels, layout[-4:])
    return pixels[..., 2::-1] if layout.startswith("bgr") else pixels[..., :3]


def _demosaiced(mosaic: Array, pattern: str) -> Array:
    if min(mosaic.shape[:2]) < 4:
        raise InputError("a Bayer image must be at least 4x4")
    return cv2.cvtColor(mosaic, getattr(cv2, f"COLOR_Bayer{pattern.upper()}2GRAY"))


@dataclass(frozen=True, eq=False)
class Calibration:
    """What a `CameraInfo` says."""

    distortion_model: str
    readout: tuple[int, ...]
    """Width and height, the two binnings, then the region of interest."""
    matrices: tuple[Array, ...]
    """K, D, P and R."""

    @staticmethod
    def of(info: Any) -> Calibration:
        roi = info.roi
        readout = info.width, info.height, info.binning_x, info.binning_y, roi.x_offset, roi.y_offset
        # ROS 1 names the matrices in capitals.
        matrices = (np.array(getattr(info, name), float) for name in ("kdpr" if hasattr(info, "k") else "KDPR"))
        return Calibration(info.distortion_model, (*readout, roi.width, roi.height), tuple(matrices))

    def matches(self, other: Calibration) -> bool:
        return (self.distortion_model, self.readout) == (other.distortion_model, other.readout) and all(
            mine.shape == theirs.shape and np.allclose(mine, theirs, _SAME_SHARE, 1e-6, equal_nan=True)
            for mine, theirs in zip(self.matrices, other.matrices, strict=True)
        )

    def camera(self, rectified: bool | None, source: str) -> Camera:
        (width, height, across, down, left, top, wide, high), (k, d, p, r) = self.readout, self.matrices
        return camera_from_info(
            width,
            height,
            k,
            d,
            self.distortion_model,
            p,
            r=r,
            binning=(across, down),
            roi=(left, top, wide, high),
            rectified=rectified,
            source=source,
        )
