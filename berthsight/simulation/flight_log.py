"""What one run leaves behind."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from itertools import groupby
from typing import Any

import numpy as np

from berthsight.answer import Answer
from berthsight.frame import Frame
from berthsight.guidance.advice import Cause, Phase
from berthsight.numerics.arrays import Array
from berthsight.sensors.sensor import OWN_CAMERA_NAME, SensorFault
from berthsight.simulation.contact import Contact, Outcome
from berthsight.simulation.world import Lighting, World


@dataclass(frozen=True, eq=False)
class Sample:
    """One frame, at the time of its answer."""

    time_s: float
    phase: Phase | None
    """None if no answer came."""
    cause: Cause
    valid: bool
    port_m: Array
    """(3,) the chaser's port, truly, in the frame of the target's."""
    offset_orbit_m: Array
    """(3,) the chaser, truly, from the middle of the target in the orbit frame."""
    closing_rate_m_s: float
    errors: Array
    """(4, 3) truth less state: the port's position in its own axes; attitude, spin and velocity in the camera's."""
    sigmas: Array
    """(4, 3) what the service gave as their standard deviations. Both are NaN where it had no state."""
    drift_m: float
    """From the plan, by the path fit."""
    propellant_kg: float
    lighting: Lighting
    drift_state: Array
    """(6,) as `World` has it."""
    abort_m_s: Array
    """(3,) the burn that the answer's fallback would still ask for, in the orbit frame; NaN if it had none."""
    sensors_read: tuple[str, ...]
    sensors_used: tuple[str, ...]
    sensor_faults: Mapping[str, SensorFault]

    @property
    def distance_m(self) -> float:
        return float(np.linalg.norm(self.port_m))

    @staticmethod
    def of(world: World, coasted: World, answer: Answer | None, propellant_kg: float, frame: Frame) -> Sample:
        """`coasted` is what the state predicts: the world had no thruster fired since the frame was taken."""
        errors, sigmas = np.full((2, 4, 3), np.nan)
        advice, state = (answer.advice, answer.state) if answer else (None, None)
        if state and advice and (port := advice.port_error):
            truth = coasted.camera_from_body
            errors[0] = coasted.ports.position_m - (*port.lateral_offset_m, port.range_m)
            errors[1] = state.pose.error_to(truth)[:3]
            errors[2] = (
                truth.rotation @ coasted.spin_body_rad_s - state.pose.rotation @ state.angular_velocity_body_rad_s
            )
            errors[3] = coasted.velocity_camera_m_s - state.velocity_camera_m_s
            sigmas[:] = np.sqrt(np.abs(state.covariance.diagonal())).reshape(4, 3)[[1, 0, 2, 3]]
            sigmas[0] = port.position_sigma_m
        abort = np.full(3, np.nan)
        if advice and advice.correction:
            wanted = coasted.chaser.attitude @ advice.correction.fallback.delta_v_chaser_m_s
            given = world.chaser.velocity - world.target.velocity - (coasted.chaser.velocity - coasted.target.velocity)
            abort = (wanted - given) @ world.orbit_axes
        return Sample(
            world.time_s,
            advice.phase if advice else None,
            advice.cause if advice else Cause.NONE,
            bool(answer and answer.measurement.valid),
            world.ports.position_m,
            world.offset_m @ world.orbit_axes,
            -float(world.ports.velocity_m_s[2]),
            errors,
            sigmas,
            float(np.linalg.norm(advice.path.drift_chaser_m)) if advice and advice.path else np.nan,
            propellant_kg,
            world.lighting,
            world.drift_state,
            abort,
            (*([] if frame.image is None else [OWN_CAMERA_NAME]), *frame.readings),
            answer.measurement.sensors_used if answer else (),
            answer.measurement.sensor_faults if answer else {},
        )


@dataclass(frozen=True, eq=False)
class FlightLog:
    scenario: str
    seed: int
    run: int
    outcome: Outcome
    contact: Contact | None
    renderer: str
    start_range_m: float
    duration_s: float
    delta_v_m_s: float
    propellant_kg: float
    thruster_on_s: Array
    false_valid_frames: int
    """Valid, but off by over 10 degrees or a tenth of the range."""
    samples: list[Sample]
    faults: list[tuple[str, float, float]]
    """Kind, start and end."""
    pictures: tuple[tuple[str, Array], ...] = ()
    """Captions and overlays."""
    hold_points_passed_without_leave: int = 0
    """Of those that wait for a resume."""
    closest_drift_m: float | None = None
    """The nearest that two orbits of free drift would have come, from any frame beyond `far.beyond_m`."""
    drawn: Mapping[str, float] = field(default_factory=dict)
    """What its dispersions came to."""

    def spans(self, lighting: Lighting) -> list[tuple[float, float]]:
        """From the first frame of each spell to its last."""
        spells = (list(group) for kind, group in groupby(self.samples, lambda each: each.lighting) if kind is lighting)
        return [(spell[0].time_s, spell[-1].time_s) for spell in spells]

    def sensors(self) -> dict[str, dict[str, Any]]:
        """For each: how many readings it gave, how many answers used it, and how many named it for each fault."""
        read = Counter(name for sample in self.samples for name in sample.sensors_read)
        return {
            name: {
                "readings": count,
                "used": sum(name in sample.sensors_used for sample in self.samples),
                "named": dict(Counter(str(s.sensor_faults[name]) for s in self.samples if name in s.sensor_faults)),
            }
            for name, count in read.items()
            if len(read) > 1
        }

    def line(self) -> dict[str, Any]:
        """What `simulate --json` prints."""
        causes = [sample.cause for sample in self.samples if sample.phase in (Phase.RETREAT, Phase.ABORT)]
        return {
            "scenario": self.scenario,
            "seed": self.seed,
            "run": self.run,
            "outcome": str(self.outcome),
            "start_range_m": self.start_range_m,
            "frames": len(self.samples),
            "valid_frames": sum(sample.valid for sample in self.samples),
            "false_valid_frames": self.false_valid_frames,
            "renderer": self.renderer,
            "duration_s": round(self.duration_s, 3),
            "delta_v_m_s": self.delta_v_m_s,
            "propellant_kg": float(self.propellant_kg),
            "last_retreat_cause": str(causes[-1]) if causes else None,
            "contact": asdict(self.contact) if self.contact else None,
            "hold_points_passed_without_leave": self.hold_points_passed_without_leave,
            "closest_drift_m": self.closest_drift_m,
            "eclipse_s": round(sum(end - start for start, end in self.spans(Lighting.ECLIPSE)), 3),
            "sun_in_view_s": round(sum(end - start for start, end in self.spans(Lighting.SUN_IN_VIEW)), 3),
            "last_lighting": str(self.samples[-1].lighting) if self.samples else None,
            "sensors": self.sensors(),
            "drawn": dict(self.drawn),
        }
