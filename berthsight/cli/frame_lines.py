"""The line that `estimate` and `track` print for each frame, as JSON or for a person."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from berthsight.cli.options import print_json
from berthsight.datasets.frames import SourceFrame
from berthsight.datasets.text import printable
from berthsight.evaluation.measures import UNREADABLE
from berthsight.geometry.pose import Pose
from berthsight.vision.measurement import Measurement, Reason

if TYPE_CHECKING:
    from berthsight.answer import Answer

Line = dict[str, Any]


def measurement_keys(frame: SourceFrame, measurement: Measurement | None, elapsed_ms: float) -> Line:
    """All of `estimate`'s line. With no measurement, the image could not be used."""
    found = measurement or Measurement(False, Reason.NONE)
    hinges = {"hinge_angles_rad": found.hinge_angles_rad, "hinge_deviations_rad": found.hinge_deviations_rad}
    return {
        "image": frame.name,
        "valid": bool(found.valid),
        **_pose_keys(found.pose),
        "covariance": found.covariance,
        "recognised_nodes": found.recognised_nodes,
        "elapsed_ms": round(elapsed_ms, 3),
        "stage": found.stage,
        "reason": found.reason if measurement else UNREADABLE,
        "probability": found.probability,
        "rivals": [{**_pose_keys(rival.pose), "probability": rival.probability} for rival in found.rivals],
        "agreement": asdict(found.agreement) if found.agreement else None,
        "error": frame.problem,
        "landmarks_px": found.landmarks_px,
        "tolerance_m": found.tolerance_m,
        "failed_test": asdict(found.failed_test) if found.failed_test else None,
        "markers": [asdict(marker) for marker in found.markers],
        **(hinges if found.hinge_angles_rad else {}),
    }


def motion_keys(frame: SourceFrame, answer: Answer | None, frames_dropped: int) -> Line:
    """What `track` adds."""
    state, found = (answer.state, answer.measurement) if answer else (None, None)
    return {
        "time_s": frame.time_s,
        "track_state": answer.track_state if answer else None,
        "frames_dropped": frames_dropped,
        "angular_velocity_body_rad_s": state.angular_velocity_body_rad_s if state else None,
        "velocity_camera_m_s": state.velocity_camera_m_s if state else None,
        "sensors_used": found.sensors_used if found else (),
        "sensor_faults": found.sensor_faults if found else {},
        "range_scale": found and found.range_scale,
        "range_scale_deviation": found and found.range_scale_deviation,
        "sighting": asdict(answer.sighting) if answer and answer.sighting else None,
        "relative": asdict(answer.relative) if answer and answer.relative else None,
    }


def guidance_keys(answer: Answer | None) -> Line:
    """What `track` adds with a port."""
    advice = answer.advice if answer else None
    return {
        "delta_v_camera_m_s": answer.delta_v_camera_m_s if answer else None,
        "phase": advice.phase if advice else None,
        "cause": advice.cause if advice else None,
        "port_error": asdict(advice.port_error) if advice and advice.port_error else None,
        "least_distance_m": advice.least_distance_m if advice else None,
    }


def print_line(line: Line, as_json: bool) -> None:
    if as_json:
        print_json(line)
    else:
        print("  ".join(_phrases(line)), flush=True)


def _pose_keys(pose: Pose | None) -> Line:
    if pose is None:
        return {"quaternion_wxyz": None, "translation_m": None}
    return {"quaternion_wxyz": pose.quaternion_wxyz, "translation_m": pose.translation}


def _phrases(line: Line) -> Iterator[str]:
    yield printable(line["image"])
    if line["valid"]:
        yield f"valid  q(wxyz) {_signed(line['quaternion_wxyz'], 5)}  t {_signed(line['translation_m'], 4)} m"
        yield f"p {line['probability']:.3f}  {line['stage']}"
        for name, angle in line.get("hinge_angles_rad", {}).items():
            yield f"{printable(name)} " + ("unseen" if angle is None else f"{math.degrees(angle):+.1f} deg")
    else:
        yield f"not valid: {line['reason'].replace('_', ' ')}"
    if (sighting := line.get("sighting")) and sighting["bearing_camera"] is not None:
        yield "sighted at {:.1f} {:.1f} px".format(*sighting["candidates_px"][0])
    if used := line.get("sensors_used"):
        yield f"from {','.join(used)}"
    for name, fault in line.get("sensor_faults", {}).items():
        yield f"{name} {fault}"
    yield f"{line['elapsed_ms']:.1f} ms"
    if (spin := line.get("angular_velocity_body_rad_s")) is not None:
        yield f"spin {_signed(map(math.degrees, spin), 2)} deg/s"
    if (delta_v := line.get("delta_v_camera_m_s")) is not None:
        yield f"dv {_signed(delta_v, 3)} m/s"
    if line.get("phase"):
        yield f"{line['phase']} ({line['cause']})".removesuffix(" (none)").replace("_", " ")
    if line.get("frames_dropped"):
        yield f"{line['frames_dropped']} dropped"


def _signed(values: Iterable[float], digits: int) -> str:
    return " ".join(f"{value:+.{digits}f}" for value in values)
