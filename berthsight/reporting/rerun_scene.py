"""The viewer's process: it reads tracks and answers from `viewer.py`, and logs them to Rerun.

The 3D scene is in the target's body frame, so it is the chaser that moves.
"""

import os
import pickle
import signal
import socket
import sys
from contextlib import suppress
from dataclasses import replace
from typing import Any

import cv2
import numpy as np
import rerun as rr
import rerun.blueprint as rrb

from berthsight.answer import Answer
from berthsight.geometry.camera import Camera
from berthsight.geometry.pose import Pose
from berthsight.guidance.approach import Approach, corridor_m, range_at
from berthsight.numerics.arrays import Array
from berthsight.pilot import Pilot, named_port
from berthsight.reporting.overlay import draw_overlay
from berthsight.reporting.viewer import Shown, Track
from berthsight.sensors.readings import Reading, checked_readings
from berthsight.sensors.sensor import OWN_CAMERA_NAME, Sensor, SensorKind

_PORT, _CORRIDOR, _KEEP_OUT, _CHASER = (255, 90, 255), (60, 255, 120), (255, 110, 70), (255, 235, 60)
_MARKER, _RETURNS, _FAULTY = (255, 235, 60), (0, 235, 255), (255, 70, 70)
# Of one reading. More would swell a recording, and show no more.
_MOST_POINTS_SHOWN = 5000
_PLOTS = {"range": "Range, m", "speed": "Speed, m/s", "spin": "Spin, deg/s"}
_TIME, _JPEG_QUALITY, _NICENESS, _FLUSH_S = "time", 90, 10, 20.0
_RING = np.column_stack((np.cos(np.linspace(0, 2 * np.pi, 49)), np.sin(np.linspace(0, 2 * np.pi, 49))))


class Scene:
    """One track's entities, all under its name."""

    def __init__(self, recording: Any, track: Track) -> None:
        model, camera, settings = track.model, track.camera, track.settings
        self._recording, self._track = recording, track
        self._states: dict[str, str] = {}
        self._port = named_port(model.ports, settings.port) if isinstance(settings.port, str) else settings.port
        self._camera_from_chaser = settings.chaser.chaser_from_camera.inverse()
        mesh, chaser = model.mesh, settings.chaser
        corners = mesh.vertices[mesh.faces]
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-30)
        colours = np.rint(255 * np.clip(mesh.colours, 0, 1) ** (1 / 2.2)).astype(np.uint8)
        fixed = {
            "target": rr.Mesh3D(
                vertex_positions=corners.reshape(-1, 3),
                vertex_normals=normals.repeat(3, axis=0),
                vertex_colors=colours.repeat(3, axis=0),
            ),
            "chaser/camera": _transform(chaser.chaser_from_camera),
            "chaser/camera/lens": _lens(camera, 0.25 * mesh.radius),
        }
        for sensor in settings.sensors:
            fixed[f"chaser/sensors/{sensor.name}"] = _transform(sensor.chaser_from_sensor)
            fixed[f"chaser/sensors/{sensor.name}/axis"] = (
                _lens(sensor.camera, 0.15 * mesh.radius)
                if sensor.camera
                else rr.Arrows3D(vectors=[(0, 0, 0.15 * mesh.radius)], colors=_RETURNS)
            )
        if model.markers:
            squares = [marker.corners_m[[0, 1, 2, 3, 0]] for marker in model.markers]
            fixed["markers"] = rr.LineStrips3D(squares, colors=_MARKER, labels=[str(m.id) for m in model.markers])
        if chaser.radius_m:
            fixed["chaser/hull"] = rr.Ellipsoids3D(radii=[chaser.radius_m], colors=_CHASER)
        if chaser.port is not None:
            fixed["chaser/port"] = rr.Arrows3D(vectors=[chaser.port.position_m], colors=_CHASER)
        if approach := Pilot.of(model, settings).approach:
            fixed |= _zones(approach, mesh.centre)
        for path, entity in fixed.items():
            self._log(f"scene/{path}", entity, static=True)

    def layout(self) -> Any:
        name = self._track.name
        plots = [rrb.TimeSeriesView(origin=f"{name}/{path}", name=title) for path, title in _PLOTS.items()]
        # On its own scale, a dip from 0.9999 to 0.9998 would look like a loss.
        whole = rrb.ScalarAxis(range=(-0.05, 1.05))
        plots.append(rrb.TimeSeriesView(origin=f"{name}/probability", name="Probability", axis_y=whole))
        picture = rrb.Spatial2DView(origin=f"{name}/overlay", name="Camera")
        others = [
            rrb.Spatial2DView(origin=f"{name}/overlays/{sensor.name}", name=sensor.name)
            for sensor in self._track.settings.sensors
            if sensor.kind is SensorKind.CAMERA
        ]
        space = rrb.Spatial3DView(origin=f"{name}/scene", name="In the target's frame", line_grid=False)
        states = rrb.StateTimelineView(origin=f"{name}/states", name="Phase")
        rows = rrb.Horizontal(picture, *others, space), rrb.Horizontal(*plots), states
        return rrb.Vertical(*rows, row_shares=[2, 1, 1], name=name)

    def show(self, shown: Shown) -> None:
        track, answer, found = self._track, shown.answer, shown.answer.measurement
        self._recording.set_time(_TIME, duration=answer.time_s)
        if shown.image is not None:
            picture = draw_overlay(
                shown.image,
                track.model,
                track.camera,
                found,
                port=self._port,
                advice=answer.advice,
                sighting=answer.sighting,
                caption=shown.caption,
            )
            self._log("overlay", _jpeg(picture))
        readings = checked_readings(track.settings.sensors, shown.readings)
        for sensor in track.settings.sensors:
            if sensor.name in readings:
                self._show_reading(sensor, readings[sensor.name], shown)
        # A guess is drawn on the picture, in its own colour, and nowhere else.
        pose = found.pose if found.valid else answer.state.pose if answer.state else None
        if pose is not None:
            body_from_chaser = pose.inverse() @ self._camera_from_chaser
            self._log("scene/chaser", _transform(body_from_chaser))
        for path, value in _numbers(answer).items():
            self._log(path, rr.Scalars(value))
        states = {"track": str(answer.track_state)}
        if advice := answer.advice:
            states["phase"] = f"{advice.phase} ({advice.cause})".removesuffix(" (none)").replace("_", " ")
        if track.settings.sensors:
            read = [*readings, *[OWN_CAMERA_NAME] * (shown.image is not None)]
            uses = dict.fromkeys(read, "not used") | dict.fromkeys(found.sensors_used, "used") | found.sensor_faults
            states |= {f"sensors/{name}": str(use) for name, use in uses.items()}
        for path, state in states.items() - self._states.items():
            self._log(f"states/{path}", rr.StateChange(state=state))
        self._states |= states

    def _show_reading(self, sensor: Sensor, reading: Reading, shown: Shown) -> None:
        found, values = shown.answer.measurement, np.asarray(reading)
        if sensor.kind is SensorKind.CAMERA and sensor.camera:
            sensor_from_camera = (self._camera_from_chaser @ sensor.chaser_from_sensor).inverse()
            seen = replace(found, pose=found.pose and sensor_from_camera @ found.pose, landmarks_px=None)
            picture = draw_overlay(
                values,
                self._track.model,
                sensor.camera,
                seen,
                port=self._port,
                caption=shown.caption,
                sensor=sensor.name,
                sighting=shown.answer.sighting,
            )
            self._log(f"overlays/{sensor.name}", _jpeg(picture))
            return
        colour, radius = _FAULTY if sensor.name in found.sensor_faults else _RETURNS, 4 if values.size == 1 else 1
        points = rr.Points3D(_points(sensor, values), colors=colour, radii=rr.Radius.ui_points(radius))
        self._log(f"scene/chaser/sensors/{sensor.name}/points", points)

    def _log(self, path: str, entity: Any, static: bool = False) -> None:
        self._recording.log(f"{self._track.name}/{path}", entity, static=static)


def _transform(pose: Pose) -> Any:
    return rr.Transform3D(translation=pose.translation, mat3x3=pose.rotation)


def _lens(camera: Camera, depth_m: float) -> Any:
    return rr.Pinhole(
        image_from_camera=camera.matrix,
        resolution=(camera.width, camera.height),
        camera_xyz=rr.ViewCoordinates.RDF,
        image_plane_distance=depth_m,
    )


def _jpeg(rgb: Array) -> Any:
    jpeg = cv2.imencode(".jpg", rgb[..., ::-1], (cv2.IMWRITE_JPEG_QUALITY, _JPEG_QUALITY))[1]
    return rr.EncodedImage(contents=jpeg.tobytes(), media_type="image/jpeg")


def _points(sensor: Sensor, reading: Array) -> Array:
    """(n, 3) in the sensor's frame, from a range, a depth image or a lidar's points."""
    if sensor.kind is SensorKind.RANGE:
        return np.array([[0, 0, reading]], float)
    if sensor.camera:
        places = np.argwhere((reading > 0) & (reading < np.inf))
        rows, columns = places[:: len(places) // _MOST_POINTS_SHOWN + 1].T
        reading = sensor.camera.unproject(np.column_stack((columns, rows))) * reading[rows, columns, None]
    reading = reading[np.isfinite(reading).all(axis=1)]
    return reading[:: len(reading) // _MOST_POINTS_SHOWN + 1]


def _zones(approach: Approach, middle_m: Array) -> dict[str, Any]:
    layout, port = approach.layout, approach.body_from_port
    far_m = range_at(layout, layout.standoff_m)
    ranges_m = sorted({0.0, far_m, *approach.hold_ranges_m})
    rings = np.array([np.column_stack((corridor_m(layout, z) * _RING, np.full(len(_RING), z))) for z in ranges_m])
    lines = [*rings, *rings[[0, -1], ::6].transpose(1, 0, 2)]
    return {
        "port": rr.Arrows3D(origins=[port.translation], vectors=[layout.cushion_m * port.rotation[:, 2]], colors=_PORT),
        "corridor": rr.LineStrips3D(
            [port.apply(line) for line in lines], colors=_CORRIDOR, radii=rr.Radius.ui_points(0.5)
        ),
        "keep_out": rr.Ellipsoids3D(
            centers=[middle_m], radii=[layout.keep_out_m], colors=_KEEP_OUT, fill_mode="MajorWireframe"
        ),
    }


def _numbers(answer: Answer) -> dict[str, float]:
    found, state, advice = answer.measurement, answer.state, answer.advice
    numbers = {"probability": found.probability}
    if found.valid and found.pose is not None:
        numbers["range/camera"] = found.pose.range_m
    if state is not None:
        numbers |= dict(zip(("spin/x", "spin/y", "spin/z"), np.degrees(state.angular_velocity_body_rad_s), strict=True))
        numbers["speed/range_rate"] = state.velocity_camera_m_s @ state.pose.translation / state.pose.range_m
    if advice is not None and (error := advice.port_error):
        numbers |= {"range/port": error.range_m, "range/aside": float(np.hypot(*error.lateral_offset_m))}
        numbers |= {"speed/closing": error.closing_rate_m_s, "speed/aside": float(np.hypot(*error.lateral_rate_m_s))}
    return numbers


def main(place: str, spawn: bool) -> None:
    # An interrupt is the run's to heed. This ends when the run closes the pipe, and so keeps what it was given.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    with suppress(AttributeError, OSError):
        os.nice(_NICENESS)
    recording, scenes = rr.RecordingStream("berthsight"), {}
    if place.endswith(".rrd"):
        recording.save(place)
    else:
        if spawn:
            rr.spawn(port=int(place), connect=False, hide_welcome_screen=True, recording=recording)
        try:
            socket.create_connection(("127.0.0.1", int(place)), _FLUSH_S).close()
        except OSError:
            sys.exit(f"no Rerun viewer listens on 127.0.0.1:{place}")
        recording.connect_grpc(f"rerun+http://127.0.0.1:{place}/relay")
    with suppress(EOFError):
        while item := pickle.load(sys.stdin.buffer):
            if isinstance(item, Track):
                scenes[item.name] = Scene(recording, item)
                tabs = rrb.Tabs(*(scene.layout() for scene in scenes.values()))
                recording.send_blueprint(
                    rrb.Blueprint(tabs, rrb.TimePanel(timeline=_TIME, state="collapsed"), collapse_panels=True)
                )
            else:
                scenes[item.track].show(item)
    recording.flush(**({} if place.endswith(".rrd") else {"timeout_sec": _FLUSH_S}))
    recording.disconnect()


if __name__ == "__main__":
    main(sys.argv[1], spawn=len(sys.argv) > 2)
