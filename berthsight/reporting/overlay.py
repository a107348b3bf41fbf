"""A frame with the model's edges, axes, ports and markers at the measured pose, what was seen, and the pilot's cue."""

from __future__ import annotations

import math
import unicodedata
from typing import TYPE_CHECKING

import cv2
import numpy as np

from berthsight.geometry.camera import Camera
from berthsight.geometry.edges import MeshEdges, edge_pixels
from berthsight.geometry.hinges import HingedPose
from berthsight.geometry.mesh import Mesh
from berthsight.geometry.pose import Pose
from berthsight.models.target import Marker, Port
from berthsight.numerics.arrays import Array
from berthsight.sensors.sensor import OWN_CAMERA_NAME
from berthsight.sensors.sighting import Sighting
from berthsight.vision.measurement import Measurement, SeenMarker

if TYPE_CHECKING:
    from berthsight.guidance.advice import Advice, Cue
    from berthsight.models.model import TargetModel

Colour = tuple[int, int, int]

_VALID, _GUESS, _LABEL = (60, 255, 120), (255, 150, 30), (90, 170, 255)
_PORT, _CUE, _WHITE = (255, 90, 255), (255, 235, 60), (255, 255, 255)
_LANDMARK, _LANDMARK_RADIUS_PX = (0, 235, 255), 3
_BELIEVED, _DISBELIEVED = (255, 235, 60), (255, 70, 70)
_AXES = {"x": (255, 70, 70), "y": (70, 220, 70), "z": (90, 140, 255)}
# Lines and letters are sized for a frame this wide, and grow with a wider one.
_PLAIN_WIDTH_PX = 640
# The cue's marks reach half their full length at this offset and this turn, so that centimetres and metres both show.
_HALF_CUE_M, _HALF_CUE_RAD = 0.15, math.radians(4)
_SUBPIXEL_BITS = 4
_SIGHTING_RADIUS_PX = 7


def draw_overlay(
    image: Array,
    model: TargetModel,
    camera: Camera,
    measurement: Measurement,
    *,
    port: Port | None = None,
    advice: Advice | None = None,
    label: Pose | None = None,
    caption: str = "",
    sensor: str = OWN_CAMERA_NAME,
    sighting: Sighting | None = None,
) -> Array:
    """A (height, width, 3) uint8 RGB copy of a grey frame: green edges for a valid pose, orange for a guess.

    `port` is drawn in place of the model's own ports, `advice` as the pilot's cue, and `label` as blue edges.
    `sensor` is the camera whose markers are drawn: yellow, or red and crossed out if they were not believed.
    A `sighting` in that camera is ringed: green if it has a bearing, and orange for each candidate if not.
    """
    canvas = _Canvas(image, camera)
    if label is not None:
        canvas.edges(model, label, _LABEL, measurement)
    colour = _VALID if measurement.valid else _GUESS
    if (pose := measurement.pose) is not None:
        canvas.edges(model, pose, colour, measurement)
        length = _drawn_length(model.mesh.radius, pose.translation, camera)
        for (name, shade), axis in zip(_AXES.items(), np.eye(3), strict=True):
            canvas.curve(pose.apply(np.linspace(0, length, 12)[:, None] * axis), shade, name, weight=2)
        for each in model.ports if port is None else (port,):
            _draw_port(canvas, each, pose, model.mesh.radius)
        for marker in model.markers:
            _draw_marker(canvas, marker, pose, colour)
    for seen in measurement.markers:
        if seen.sensor == sensor:
            _draw_seen_marker(canvas, seen)
    if measurement.landmarks_px is not None:
        canvas.rings(measurement.landmarks_px, _LANDMARK_RADIUS_PX, _LANDMARK)

    status = f"not valid: {measurement.reason.replace('_', ' ')}".removesuffix(": none")
    if measurement.valid and pose is not None:
        status = f"valid   {pose.range_m:.4g} m   p {measurement.probability:.3f}"
    hinges = [(line, colour) for line in _hinge_lines(measurement)]
    sighted = [_draw_sighting(canvas, sighting, sensor)] if sighting else []
    canvas.lines([(caption, _WHITE), (status, colour), *sighted, *hinges, *_sensor_lines(measurement)], top=True)
    if advice is not None:
        if advice.cue is not None:
            _draw_cue(canvas, advice.cue)
        canvas.lines(_advice_lines(advice), top=False)
    return canvas.pixels


class _Canvas:
    def __init__(self, image: Array, camera: Camera) -> None:
        self.pixels: Array = cv2.cvtColor(image, cv2.COLOR_GRAY2RGB)
        self.camera = camera
        self.scale = max(1.0, camera.width / _PLAIN_WIDTH_PX)

    def edges(self, model: TargetModel, pose: Pose, colour: Colour, measurement: Measurement) -> None:
        mask: Array = np.zeros(self.pixels.shape[:2], np.uint8)
        # Points from a camera twice as fine lie close enough to make unbroken lines.
        pixels = edge_pixels(*_shown(model, pose, measurement), self.camera.masked(None).scaled(2), pose)
        columns, rows = ((pixels + 0.5) // 2).astype(int).T
        mask[rows, columns] = 1
        if self.scale >= 2:
            mask = cv2.dilate(mask, np.ones((3, 3), np.uint8) if self.scale >= 4 else np.ones((2, 2), np.uint8))
        self.pixels[mask > 0] = colour

    def line(self, pixels: Array, colour: Colour, weight: int = 1) -> None:
        """Through (n, 2) pixels, broken where one is NaN."""
        usable = np.abs(pixels).max(axis=1) < 1e6
        fixed = np.rint(np.where(usable[:, None], pixels, 0) * 2**_SUBPIXEL_BITS).astype(np.int32)
        pieces = [fixed[index : index + 2] for index in np.flatnonzero(usable[:-1] & usable[1:])]
        cv2.polylines(self.pixels, pieces, False, colour, round(weight * self.scale), cv2.LINE_AA, _SUBPIXEL_BITS)

    def rings(self, pixels: Array, radius_px: float, colour: Colour) -> None:
        """Round each of (n, 2) pixels, which stay in sight."""
        radius = round(radius_px * self.scale * 2**_SUBPIXEL_BITS)
        for x, y in np.rint(pixels[(np.abs(pixels) < 1e6).all(axis=1)] * 2**_SUBPIXEL_BITS).astype(int).tolist():
            cv2.circle(self.pixels, (x, y), radius, colour, round(self.scale), cv2.LINE_AA, _SUBPIXEL_BITS)

    def curve(self, points: Array, colour: Colour, name: str = "", weight: int = 1) -> None:
        """Through (n, 3) points in the camera frame, bent as the lens bends them, with `name` at its end."""
        pixels = self.camera.project(points)
        self.line(pixels, colour, weight)
        if name and (np.abs(pixels[-1]) < 1e6).all():
            self.text(name, pixels[-1] + 5 * self.scale, colour)

    def text(self, text: str, corner: Array, colour: Colour) -> None:
        # OpenCV's fonts have ASCII alone.
        letters = "".join(each for each in unicodedata.normalize("NFKD", text) if not unicodedata.combining(each))
        plain = "".join(letter if " " <= letter <= "~" else "?" for letter in letters)
        font, size, weight = cv2.FONT_HERSHEY_SIMPLEX, 0.46 * self.scale, round(self.scale)
        (width, height), descent = cv2.getTextSize(plain, font, size, weight)
        x, y = round(corner[0]), round(corner[1])
        self.pixels[max(0, y - height - 2) : max(0, y + descent + 1), max(0, x - 2) : max(0, x + width + 2)] //= 3
        cv2.putText(self.pixels, plain, (x, y), font, size, colour, weight, cv2.LINE_AA)

    def lines(self, lines: list[tuple[str, Colour]], top: bool) -> None:
        lines, step = [line for line in lines if line[0]], 20 * self.scale
        first = step if top else self.camera.height - step * (len(lines) - 0.5)
        for index, (text, colour) in enumerate(lines):
            self.text(text, np.array([8 * self.scale, first + index * step]), colour)


def _shown(model: TargetModel, pose: Pose, measurement: Measurement) -> tuple[Mesh, MeshEdges]:
    """With hinges at the measured angles, and without the parts whose angles the frame does not show."""
    if not model.hinges:
        return model.mesh, model.edges
    linkage, angles = model.linkage, np.array([measurement.hinge_angles_rad.get(h.name) for h in model.hinges], float)
    if isinstance(pose, HingedPose) and pose is not measurement.pose:
        angles = pose.angles_rad
    known = np.concatenate(([True], np.isfinite(angles)[linkage.drives]))
    mesh = linkage.mesh_at(np.where(np.isfinite(angles), angles, linkage.stored_angles))
    return mesh, model.edges.where(known[linkage.vertex_parts[model.edges.ends[:, 0]]])


def _draw_sighting(canvas: _Canvas, sighting: Sighting, sensor: str) -> tuple[str, Colour]:
    """Returns its line of text."""
    colour, count = _GUESS if sighting.bearing_camera is None else _VALID, len(sighting.candidates_px)
    size_px = (sighting.size_rad or 0.0) * canvas.camera.fx
    if sighting.sensor == sensor:
        canvas.rings(sighting.candidates_px, _SIGHTING_RADIUS_PX + 0.6 * size_px / canvas.scale, colour)
    text = f"{count} candidate{'s' * (count != 1)}" if sighting.bearing_camera is None else "sighted"
    if sighting.size_rad:
        text += f"   {1000 * sighting.size_rad:.3g} mrad long"
    return text + ("" if sighting.sensor == sensor else f"   in {sighting.sensor}"), colour


def _hinge_lines(measurement: Measurement) -> list[str]:
    lines = []
    for name, angle in measurement.hinge_angles_rad.items() if measurement.pose else ():
        deviation = math.degrees(measurement.hinge_deviations_rad.get(name) or 0.0)
        lines.append(f"{name} " + ("unseen" if angle is None else f"{math.degrees(angle):.1f} +- {deviation:.1f} deg"))
    return lines


def _sensor_lines(measurement: Measurement) -> list[tuple[str, Colour]]:
    used = [("from " + ", ".join(measurement.sensors_used), _WHITE)] if measurement.sensors_used else []
    return used + [(f"{name}: {fault}", _DISBELIEVED) for name, fault in measurement.sensor_faults.items()]


def _drawn_length(radius_m: float, point_camera: Array, camera: Camera) -> float:
    """Metres for a mark at this point: in proportion to the target, but no longer than a fifth of the frame."""
    return min(0.45 * radius_m, 0.2 * camera.height * math.hypot(*point_camera) / camera.fy)


def _draw_port(canvas: _Canvas, port: Port, pose: Pose, radius_m: float) -> None:
    """A ring with a tick at its top, and the axis out of it."""
    length = _drawn_length(radius_m, pose.apply(port.position_m), canvas.camera)
    turn = np.linspace(0, 2 * np.pi, 41)[:, None]
    ring = 0.25 * length * (np.cos(turn) * port.up + np.sin(turn) * np.cross(port.axis, port.up))
    canvas.curve(pose.apply(port.position_m + np.vstack((0.4 * length * port.up, ring))), _PORT)
    canvas.curve(pose.apply(port.position_m + np.linspace(0, 0.7 * length, 12)[:, None] * port.axis), _PORT)


def _draw_marker(canvas: _Canvas, marker: Marker, pose: Pose, colour: Colour) -> None:
    """Its square, with a tick at the top, if it faces the camera."""
    if (pose.rotation @ marker.axis) @ pose.apply(marker.position_m) < 0:
        corners = marker.corners_m
        outline = np.linspace(corners, np.roll(corners, -1, axis=0), 6, axis=1).reshape(-1, 3)
        canvas.curve(pose.apply(outline), colour)
        canvas.curve(pose.apply(marker.position_m + np.outer([0.5, 0.75], marker.side_m * marker.up)), colour)


def _draw_seen_marker(canvas: _Canvas, seen: SeenMarker) -> None:
    corners = np.asarray(seen.corners_px, float)
    colour = _BELIEVED if seen.believed else _DISBELIEVED
    # Rings leave the model's square in sight where the two agree.
    canvas.rings(corners, _LANDMARK_RADIUS_PX, colour)
    if not seen.believed:
        canvas.line(corners[[0, 1, 2, 3, 0, 2, 1, 3]], colour)
    canvas.text(str(seen.id), corners.max(axis=0) + np.array([6, 0]) * canvas.scale, colour)


def _draw_cue(canvas: _Canvas, cue: Cue) -> None:
    """A dial in the corner: fly along the arrow, put the nose on the diamond, and roll along the arc."""
    reach = 46 * canvas.scale
    middle = np.array([canvas.camera.width, canvas.camera.height]) - 1.3 * reach
    shade = np.zeros(canvas.pixels.shape[:2], np.uint8)
    cv2.circle(shade, (round(middle[0]), round(middle[1])), round(1.2 * reach), (1,), cv2.FILLED)
    canvas.pixels[shade > 0] //= 4

    def arc(end_rad: float) -> Array:
        turn = np.linspace(0, end_rad, 48)
        return middle + reach * np.column_stack((np.sin(turn), -np.cos(turn)))

    def squeezed(vector: Array, half: float) -> Array:
        return vector / (math.hypot(*vector) + half)

    for line in (arc(2 * np.pi), *(middle + reach * np.array([-axis, axis]) for axis in np.eye(2))):
        canvas.line(line, (130, 130, 130))
    nose_up, nose_right, roll = cue.turn_camera_rad
    canvas.line(arc(np.pi / 2 * roll / (abs(roll) + _HALF_CUE_RAD)), _WHITE, 2)
    diamond = 6 * canvas.scale * np.array([[1, 0], [0, 1], [-1, 0], [0, -1], [1, 0]])
    canvas.line(middle + reach * squeezed(np.array([nose_right, -nose_up]), _HALF_CUE_RAD) + diamond, _WHITE)
    tip = reach * squeezed(cue.move_camera_m[:2], _HALF_CUE_M)
    barb = 0.16 * np.array([-tip[1], tip[0]])
    canvas.line(middle + np.array([0 * tip, tip, 0.72 * tip + barb, tip, 0.72 * tip - barb]), _CUE, 2)


def _advice_lines(advice: Advice) -> list[tuple[str, Colour]]:
    phase = f"{advice.phase} ({advice.cause})".removesuffix(" (none)").replace("_", " ")
    if (error := advice.port_error) is not None:
        phase += f"   port {error.range_m:.2f} m   closing {error.closing_rate_m_s:.3f} m/s"
    if advice.least_distance_m is not None:
        phase += f"   drift misses by {advice.least_distance_m:.0f} m"
    lines = [(phase, _WHITE)]
    if advice.cue is not None:
        right, down, forward = advice.cue.move_camera_m
        up, nose_right, roll = np.degrees(advice.cue.turn_camera_rad)
        moves = (("left", "right", right), ("up", "down", down), ("back", "forward", forward))
        turns = (("down", "up", up), ("left", "right", nose_right), ("roll left", "roll right", roll))
        for verb, parts, digits, unit, colour in (("move", moves, 2, "m", _CUE), ("turn", turns, 1, "deg", _WHITE)):
            words = (f"{more if value >= 0 else less} {abs(value):.{digits}f}" for less, more, value in parts)
            lines.append((f"{verb}  {'  '.join(words)} {unit}", colour))
    return lines
