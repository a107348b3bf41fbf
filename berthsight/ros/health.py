"""What the node says of itself in its diagnostics."""

import threading
from collections import Counter
from collections.abc import Iterable

from berthsight.service.wire.messages import StreamAnswer

# A sensor may be slower than the reports, so it is missed only after this many.
_SILENT_REPORTS = 5


class Health:
    """Any thread may add to it. Each report covers the time since the last."""

    def __init__(self, image_topic: str, sensor_topics: Iterable[str] = ()) -> None:
        self._image_topic, self._lock = image_topic, threading.Lock()
        self._totals = Counter(frames=0, answers=0, valid=0, unusable=0, dropped=0)
        self._reported = self._totals.copy()
        self._problem: str | None = None
        self._answer: StreamAnswer | None = None
        self._silences = dict.fromkeys((image_topic, *sensor_topics), 0)
        self._used: set[str] = set()
        self._faults: dict[str, str] = {}

    def note_frame(self, topic: str) -> None:
        with self._lock:
            self._silences[topic] = 0
            self._totals["frames"] += 1

    def note_problem(self, problem: str, frame_lost: bool = False) -> None:
        with self._lock:
            self._problem = problem
            self._totals["unusable"] += frame_lost

    def note_answer(self, answer: StreamAnswer, only_ranges: bool = False) -> None:
        """A frame of ranges alone can have no valid pose, and so does not say how the track stands."""
        with self._lock:
            self._answer = self._answer if only_ranges and self._answer else answer
            self._used.update(answer.measurement.sensors_used)
            self._faults |= answer.measurement.sensor_faults
            self._totals.update(answers=1, valid=int(answer.measurement.valid), dropped=answer.frames_dropped)

    def report(self) -> tuple[str, str, dict[str, object]]:
        """The level, as `DiagnosticStatus` names it, the message and the values."""
        with self._lock:
            lately, self._reported = self._totals - self._reported, self._totals.copy()
            problem, self._problem, answer = self._problem, None, self._answer
            values: dict[str, object] = dict(self._totals)
            used, faults, self._used, self._faults = self._used, self._faults, set(), {}
            self._silences = {topic: count + 1 for topic, count in self._silences.items()}
            silent = [topic for topic, count in self._silences.items() if count > _SILENT_REPORTS]
        troubles = [f"{name}: {fault}" for name, fault in faults.items()]
        if len(self._silences) > 1:
            values |= {"sensors_used": ", ".join(sorted(used)), "sensor_faults": ", ".join(troubles)}
        if answer is not None:
            found = answer.measurement
            values |= {"track_state": answer.track_state, "reason": found.reason, "probability": found.probability}
            values["elapsed_ms"] = round(answer.elapsed_ms, 3)
            if answer.sighting and answer.sighting.bearing_camera is not None:
                values["bearing_camera"] = answer.sighting.bearing_camera.round(6).tolist()
            if answer.relative:
                values["relative_position_m"] = answer.relative.position_m.round(1).tolist()
            if advice := answer.advice:
                if advice.least_distance_m is not None:
                    values["least_distance_m"] = round(advice.least_distance_m, 1)
                values |= {"phase": advice.phase, "cause": advice.cause}
                if error := advice.port_error:
                    values |= {"range_m": error.range_m, "closing_rate_m_s": error.closing_rate_m_s}
        if problem:
            return "ERROR", problem, values
        if answer is None or not lately["answers"]:
            if lately["frames"]:
                return "ERROR", "frames come, but the service has not answered", values
            return "STALE", f"no frames on {self._image_topic}", values
        troubles += [f"nothing comes on {topic}" for topic in silent]
        if not answer.measurement.valid:
            troubles.insert(0, f"not valid: {answer.measurement.reason.replace('_', ' ')}".removesuffix(": none"))
        return ("WARN", "; ".join(troubles), values) if troubles else ("OK", "tracking", values)
