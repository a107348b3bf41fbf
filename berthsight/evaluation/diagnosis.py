"""What would explain errors that follow a pattern: the labels' conventions, a scale, an offset, the focal length.

Each explanation is a change to the labels. Those with free numbers are fitted robustly, and the simplest one under
which the answers and the labels agree is reported. It changes no measure.
"""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from berthsight.evaluation.measures import CORRECT_DEG, CORRECT_SHARE, FrameResult, shown_tolerances_m
from berthsight.evaluation.scoring import Scorer, pose_score
from berthsight.geometry.camera import Camera
from berthsight.geometry.mesh import Mesh
from berthsight.geometry.pose import Pose
from berthsight.geometry.rotations import turn_from_z
from berthsight.numerics.arrays import Array

# A pattern needs this many frames to show, and more than the second add time but little evidence.
_FEWEST_FRAMES, _MOST_FRAMES = 3, 40
# With fewer valid poses than this, the likelier half of all poses is used: a wrong camera leaves only guesses.
_ENOUGH_VALID = 8
# A median score that vision itself can be blamed for. Below it nothing needs explaining, and no gain counts.
_NOISE_SCORE = 0.015
# What is left after an explanation must be about as small as a correct pose's errors.
_EXPLAINED_SCORE = math.radians(CORRECT_DEG) + CORRECT_SHARE
# An explanation must shrink the median score by this factor for each cause that it names, and more for a fitted one.
_FIXED_GAIN, _FITTED_GAIN = 1.3, 1.7
# Light bleeding past an edge shortens range by up to about 3%, so a smaller factor is no evidence of a mistake.
_LEAST_FACTOR = 1.035
# A factor this near, as a share, to a ratio of units is taken to be that ratio.
_UNIT_SLACK = 0.05
# Passes of reweighting in a fit by least absolute error, and the error, over range, below which weights stop growing.
_FIT_PASSES, _FIT_FLOOR = 12, 1e-3
# Labels cannot be right if they make the target narrower than this, or put the camera within these shares of its
# radius from its middle or its origin.
_SPECK_PX, _INSIDE_CENTRE, _INSIDE_ORIGIN = 4, 0.3, 0.1
_UNIT_RATIOS = {
    1000.0: ("millimetres", "metres"),
    100.0: ("centimetres", "metres"),
    1 / 0.0254: ("inches", "metres"),
    25.4: ("millimetres", "inches"),
    10.0: ("millimetres", "centimetres"),
    1 / 0.3048: ("feet", "metres"),
    2.54: ("centimetres", "inches"),
}
# Under any of these faults a true mesh does not fit the edges either.
_OF_THE_CAMERA = ("focal_length", "principal_point", "resized", "flipped")
_AS_TRACKS = "To fit that, give motion capture's tracks as --truth-target and --truth-camera, with --align."
_ADVICE = {
    "no_target": "check that the model is of this target, and that the images are not black or washed out",
    "too_small": "the target covers too few pixels",
    "poor_fit": "check that the calibration is this camera's, and that the mesh is the target as it is in the images, "
    "to within its tolerance (`train --tolerance`)",
    "ambiguous": "the target looks alike from several sides; see `berthsight inspect`, and try --sequence",
    "cluttered": "--method signature needs a black background; try --method auto",
    "cut_off": "--method signature needs the whole target in view; try --method auto",
    "frozen": "the sequence repeats its frames; check that the camera was live",
}


@dataclass(frozen=True)
class Finding:
    kind: str
    """"scale", "quaternion_order", "inverted_pose", "camera_axes", "body_offset", "focal_length", "principal_point",
    "resized", "flipped", "few_grey_levels", "misfit_part", "labels_out_of_view", "few_valid", "tolerance",
    "camera_offset", "clock_offset", "alignment", "undetermined" or "truth_noise"."""
    message: str
    value: float | None = None
    """For "scale", measured over labelled range; for "focal_length", the one in pixels that would fit; for "resized",
    the frames' width over the calibration's; for "few_grey_levels", how many; for "misfit_part", its turn, degrees;
    for "tolerance", the mesh's error in metres; for "clock_offset", seconds to add to a frame's time."""


@dataclass(frozen=True, eq=False)
class _Explanation:
    labels: list[Pose]
    findings: tuple[Finding, ...] = ()
    penalty: float = 1.0

    def then(self, labels: list[Pose], finding: Finding, gain: float) -> _Explanation:
        return _Explanation(labels, (*self.findings, finding), self.penalty * gain)


def diagnose(frames: Sequence[FrameResult], mesh: Mesh, camera: Camera, scorer: Scorer) -> tuple[Finding, ...]:
    """Nothing, if the errors are small or follow no pattern and most frames are valid."""
    posed = [frame for frame in frames if frame.pose is not None and frame.label is not None]
    chosen = [frame for frame in posed if frame.valid]
    if len(chosen) < _ENOUGH_VALID:
        posed.sort(key=lambda frame: (not frame.valid, -frame.probability))
        chosen = posed[: max(len(chosen), _FEWEST_FRAMES, min(len(posed) // 2, _MOST_FRAMES))]
    chosen = chosen[:: max(1, math.ceil(len(chosen) / _MOST_FRAMES))]
    pairs = [(frame.label, frame.pose) for frame in chosen if frame.label and frame.pose]
    findings = _best_explanation(pairs, mesh, camera, scorer) if len(pairs) >= _FEWEST_FRAMES else ()
    return findings or (*_check_labels(frames, mesh, camera), *_check_validity(frames))


def diagnose_retrial(
    frames: Sequence[FrameResult], mesh: Mesh, camera: Camera, longer: Camera, scorer: Scorer
) -> tuple[Finding, ...]:
    """What it means if `frames`, which `camera` could not fit, turned out valid under a `longer` focal length."""
    valid = [frame for frame in frames if frame.valid]
    if len(valid) < _FEWEST_FRAMES:
        return ()
    fitted = [each.value for each in diagnose(valid, mesh, longer, scorer) if each.kind == "focal_length"]
    if not fitted and 2 * sum(frame.outcome == "correct" for frame in valid) > len(valid):
        fitted = [longer.fx]
    if any(frame.label for frame in valid) and not (fitted and (fitted[0] or 0.0) > _LEAST_FACTOR * camera.fx):
        return ()
    message = (
        f"The focal length of {camera.fx:.0f} px looks too short: {len(valid)} of {len(frames)} frames that failed are "
        f"valid at {longer.fx:.0f} px" + (f", and about {fitted[0]:.0f} px would fit the labels." if fitted else ".")
    )
    return (Finding("focal_length", message, fitted[0] if fitted else None),)


def diagnose_tolerance(frames: Sequence[FrameResult], others: Sequence[Finding]) -> tuple[Finding, ...]:
    """What to state as the mesh's tolerance, unless one of the `others` blames the camera."""
    valid = [frame for frame in frames if frame.valid]
    if not (shown := shown_tolerances_m(frames)) or any(finding.kind in _OF_THE_CAMERA for finding in others):
        return ()
    metres = float(np.median(shown))
    message = (
        f"The model states no tolerance, and its mesh seems to be about {metres:.2g} m off the craft, by the edges in "
        f"{len(shown)} of {len(valid)} valid frames. Retrain with --tolerance {metres:.2g}, so that the fits and "
        "guidance allow for that."
    )
    return (Finding("tolerance", message, metres),)


def _best_explanation(
    pairs: list[tuple[Pose, Pose]], mesh: Mesh, camera: Camera, scorer: Scorer
) -> tuple[Finding, ...]:
    labels, poses = (list(each) for each in zip(*pairs, strict=True))

    def score(explanation: _Explanation) -> float:
        together = zip(explanation.labels, poses, strict=True)
        scores = [pose_score(scorer.nearest_equivalent(label, pose), pose) for label, pose in together]
        # The median; but a fit can please half of a few frames by chance, so of a few it must please more.
        return float(np.quantile(scores, 0.5 + 0.5 * _FEWEST_FRAMES / len(scores)))

    as_read = _Explanation(labels)
    if score(as_read) <= _NOISE_SCORE:
        return ()
    candidates = [
        explanation
        for convention in _conventions(as_read)
        for turned in (convention, _turned(convention, poses))
        for explanation in _positions(turned, poses, mesh, camera)
    ]
    candidates += _camera_offsets(as_read, poses)
    scores = [score(candidate) for candidate in candidates]
    best = min(range(len(scores)), key=lambda index: max(scores[index], _NOISE_SCORE / 2) * candidates[index].penalty)
    return candidates[best].findings if scores[best] <= _EXPLAINED_SCORE else ()


def _conventions(as_read: _Explanation) -> Iterator[_Explanation]:
    """The labels under each mistake of convention that has no free number."""
    orders = [as_read]
    for shift, order, place in ((1, "xyzw", "last"), (-1, "wxyz", "first")):
        labels = [
            Pose.from_quaternion_wxyz(np.roll(each.quaternion_wxyz, shift), each.translation) for each in as_read.labels
        ]
        message = f"The labels' quaternions fit with the scalar {place}: pass --quaternion-order {order}."
        orders.append(as_read.then(labels, Finding("quaternion_order", message), _FIXED_GAIN))
    inverse = Finding(
        "inverted_pose", "The labels fit when inverted: they give the camera in the target's frame, not the reverse."
    )
    conjugate = Finding(
        "inverted_pose", "The labels' attitudes fit when inverted: their quaternions are JPL's, or camera to body."
    )
    opengl = Finding(
        "camera_axes", "The labels fit with y up and z backwards, as in OpenGL and Blender; z must be forward."
    )
    flip = Pose(np.diag([1.0, -1.0, -1.0]), np.zeros(3))
    for ordered in orders:
        inverted = ordered.then([label.inverse() for label in ordered.labels], inverse, _FIXED_GAIN)
        for each in (ordered, inverted):
            yield each
            yield each.then([flip @ label for label in each.labels], opengl, _FIXED_GAIN)
        yield ordered.then(
            [Pose(each.rotation.T.copy(), each.translation) for each in ordered.labels], conjugate, _FIXED_GAIN
        )


def _turned(before: _Explanation, poses: list[Pose]) -> _Explanation:
    """With the constant turn of the body's axes that most frames agree on."""
    turn = _typical([label.rotation.T @ pose.rotation for label, pose in zip(before.labels, poses, strict=True)])
    angle = float(turn.magnitude())
    message = (
        f"The labels' body axes differ from the mesh's by a constant turn of {math.degrees(angle):.1f} degrees about "
        f"{_vector(turn.as_rotvec() / max(angle, 1e-12), 2)}. Turn the mesh by that in a target file, and retrain."
    )
    labels = [Pose(label.rotation @ turn.as_matrix(), label.translation) for label in before.labels]
    return before.then(labels, Finding("body_offset", message), _FITTED_GAIN)


def _typical(rotations: list[Array]) -> Rotation:
    turns = Rotation.from_matrix(rotations)
    nearness = np.abs(turns.as_quat() @ turns.as_quat().T)
    typical = nearness[np.median(nearness, axis=1).argmax()]
    return turns[typical >= np.median(typical)].mean()


def _camera_offsets(before: _Explanation, poses: list[Pose]) -> Iterator[_Explanation]:
    """As if the labels were taken from a marker on the camera: moved, and then turned too, which costs more."""
    pairs = list(zip(before.labels, poses, strict=True))
    turned = _typical([pose.rotation @ label.rotation.T for label, pose in pairs])
    for turn, gain in ((Rotation.identity(), _FITTED_GAIN**1.5), (turned, _FITTED_GAIN**2)):
        shift = np.median([pose.translation - turn.apply(label.translation) for label, pose in pairs], axis=0)
        message = (
            f"The labels seem to be taken from a frame {_vector(shift, 3)} m from the camera's own, and turned by "
            f"{math.degrees(turn.magnitude()):.1f} degrees, as a marker on the camera is. {_AS_TRACKS}"
        )
        labels = [Pose(turn.as_matrix(), shift) @ label for label in before.labels]
        yield before.then(labels, Finding("camera_offset", message), gain)


def _positions(before: _Explanation, poses: list[Pose], mesh: Mesh, camera: Camera) -> Iterator[_Explanation]:
    """As they are, and under each fitted cause of a position error."""
    yield before
    labels = before.labels
    rotations, labelled = np.array([each.rotation for each in labels]), np.array([each.translation for each in labels])
    measured = np.array([pose.translation for pose in poses])
    ranges = np.maximum(np.linalg.norm(measured, axis=1), 1e-30)

    def moved(positions: Array) -> list[Pose]:
        return [Pose(rotation, position) for rotation, position in zip(rotations, positions, strict=True)]

    def offset(shift: Array) -> Finding:
        message = (
            f"The labels' origin and the mesh's differ by a constant offset: the mesh's lies {_vector(shift, 3)} m "
            "from the labels', along the mesh's axes. Move the mesh by that in a target file, and retrain."
        )
        return Finding("body_offset", message)

    factor = float(np.median(ranges / np.linalg.norm(labelled, axis=1)))
    if _is_large(factor):
        yield before.then(moved(factor * labelled), _scale(factor, mesh), _FITTED_GAIN)
    shift = _robust_fit(rotations, measured - labelled, ranges)
    yield before.then(moved(labelled + rotations @ shift), offset(shift), _FITTED_GAIN)
    both = _robust_fit(np.concatenate((factor * labelled[..., None], rotations), axis=2), measured, ranges)
    if _is_large(factor := factor * both[0]):
        scaled = before.then(labels, _scale(factor, mesh), _FITTED_GAIN)
        yield scaled.then(moved(factor * labelled + rotations @ both[1:]), offset(both[1:]), _FITTED_GAIN)

    # Under wrong intrinsics the target keeps its pixel, its size and its attitude to the line of sight.
    true, seen = (np.array([pose.apply(mesh.centre) for pose in each]) for each in (labels, poses))
    if (true[:, 2] <= 0).any() or (seen[:, 2] <= 0).any():
        return

    def seen_at(centres: Array) -> list[Pose]:
        turned = (
            turn_from_z(new) @ turn_from_z(old).T @ each
            for old, new, each in zip(true, centres, rotations, strict=True)
        )
        return [
            Pose(rotation, centre - rotation @ mesh.centre) for rotation, centre in zip(turned, centres, strict=True)
        ]

    if _is_large(factor := float(np.median(seen[:, 2] / true[:, 2]))):
        message = (
            f"Depth reads {factor:.3g} times the labels' while sideways position agrees, as it does with a wrong focal "
            f"length: about {camera.fx / factor:.0f} px would fit, not {camera.fx:.0f}. Were the images resized, "
            "or rectified?"
        )
        finding = Finding("focal_length", message, camera.fx / factor)
        yield before.then(seen_at(true * (1, 1, factor)), finding, _FITTED_GAIN)
    # A resize scales every pixel about the image's corner, and the target's size with it.
    labelled_px, seen_px = camera.project(true) + 0.5, camera.project(seen) + 0.5
    factors = (seen_px * labelled_px).sum(axis=1) / np.maximum((labelled_px**2).sum(axis=1), 1e-30)
    if np.isfinite(factors).all() and _is_large(factor := float(np.median(factors))):
        centres = camera.unproject(factor * labelled_px - 0.5) * true[:, 2:] / factor
        if np.isfinite(centres).all():
            yield before.then(seen_at(centres), resized(camera, factor, factor), _FITTED_GAIN)
    slopes = np.median(seen[:, :2] / seen[:, 2:] - true[:, :2] / true[:, 2:], axis=0)
    centre = np.array([camera.cx, camera.cy]) + slopes * (camera.fx, camera.fy)
    message = (
        f"The target is seen a constant step away from its labels, as it is with a wrong principal point: about "
        f"{_vector(centre, 0)} would fit, not {_vector(np.array([camera.cx, camera.cy]), 0)}. Were the images cropped? "
        f"Labels from a marker that is turned on the camera look the same. {_AS_TRACKS}"
    )
    yield before.then(seen_at(true + true[:, 2:] * (*slopes, 0)), Finding("principal_point", message), _FITTED_GAIN)


def resized(camera: Camera, across: float, down: float) -> Finding:
    message = (
        f"The frames look resized by {across:.3g}: the calibration fits images of about {camera.width / across:.0f}x"
        f"{camera.height / down:.0f}, and these are {camera.width}x{camera.height}. Scale its focal length and "
        f"principal point to match: fx would be about {camera.fx * across:.0f} px, not {camera.fx:.0f}."
    )
    return Finding("resized", message, across)


def _robust_fit(design: Array, targets: Array, ranges: Array) -> Array:
    """The x for which `design[i] @ x` is `targets[i]`, by least absolute error over range."""
    weights = 1 / ranges
    for _ in range(_FIT_PASSES):
        rows, values = (design * weights[:, None, None]).reshape(-1, design.shape[2]), targets * weights[:, None]
        fitted = np.linalg.lstsq(rows, values.ravel(), rcond=None)[0]
        weights = 1 / ranges / np.sqrt(np.linalg.norm(design @ fitted - targets, axis=1) / ranges + _FIT_FLOOR)
    return fitted


def _is_large(factor: float) -> bool:
    return factor > 0 and abs(math.log(factor)) >= math.log(_LEAST_FACTOR)


def _scale(factor: float, mesh: Mesh) -> Finding:
    ratio, size = max(factor, 1 / factor), float(np.ptp(mesh.bounds, axis=0).max())
    known = next((each for each in _UNIT_RATIOS if abs(ratio / each - 1) < _UNIT_SLACK), None)
    ratio = known or ratio
    factor = ratio if factor > 1 else 1 / ratio
    units = ", differing as {} and {} do".format(*_UNIT_RATIOS[known]) if known else ""
    message = (
        f"Measured ranges are {'larger' if factor > 1 else 'smaller'} than the labels' by a scale of "
        f"{ratio:,.4g}{units}. The model is {size:,.4g} m long, and the labels imply "
        f"{size / factor:,.4g} m. If the model's size is right, give the labels' unit with --units; if not, retrain "
        "with --units or --scale."
    )
    return Finding("scale", message, factor)


def _vector(values: Array, digits: int) -> str:
    return f"({', '.join(f'{round(value, digits) + 0.0:.{digits}f}' for value in values)})"


def _check_labels(frames: Sequence[FrameResult], mesh: Mesh, camera: Camera) -> Iterator[Finding]:
    """What is wrong with the labels on their face, which needs no pose to have been found."""
    labels = [frame.label for frame in frames if frame.label is not None]
    if not labels or 2 * sum(frame.outcome == "correct" for frame in frames) >= len(labels):
        return
    ranges = np.array([label.range_m for label in labels])
    centres = np.array([label.apply(mesh.centre) for label in labels])
    distances = np.linalg.norm(centres, axis=1)
    width_px = float(np.median(2 * mesh.radius * camera.fx / ranges))
    sizes = f"The model is {2 * mesh.radius:,.4g} m across and the labels put it {np.median(ranges):,.4g} m away"
    cure = "Check the labels' unit (--units) and the mesh's (`train --units`)."
    if width_px < _SPECK_PX:
        yield Finding("scale", f"{sizes}, where it would be {width_px:.2g} pixels wide. {cure}")
    elif np.median(distances) < _INSIDE_CENTRE * mesh.radius or np.median(ranges) < _INSIDE_ORIGIN * mesh.radius:
        yield Finding("scale", f"{sizes}, with the camera deep inside it. {cure}")
    else:
        margin = mesh.radius * camera.fx / distances[:, None]
        pixels = camera.project(centres)
        in_view = ((pixels > -margin) & (pixels < margin + np.array([camera.width, camera.height]))).all(axis=1)
        if in_view.mean() < 0.5:
            yield Finding(
                "labels_out_of_view",
                f"{(~in_view).sum()} of {len(labels)} labels put the target outside the image or behind the camera. "
                "A label must give the target in the camera's frame, x right, y down and z forward; check the "
                "focal length too.",
            )


def _check_validity(frames: Sequence[FrameResult]) -> Iterator[Finding]:
    looked_at = [frame for frame in frames if frame.target_visible is not False and frame.elapsed_ms is not None]
    reasons = Counter(frame.reason for frame in looked_at if not frame.valid)
    if 2 * reasons.total() > len(looked_at):
        advice = (
            f"{count} are `{reason}`: {_ADVICE[reason]}."
            for reason, count in reasons.most_common()
            if reason in _ADVICE
        )
        opening = f"Only {len(looked_at) - reasons.total()} of {len(looked_at)} frames are valid."
        yield Finding("few_valid", " ".join((opening, *itertools.islice(advice, 2))))
