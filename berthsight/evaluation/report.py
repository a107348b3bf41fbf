"""An evaluation as one self-contained HTML page."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import cv2
import numpy as np

from berthsight.datasets.images import read_image
from berthsight.errors import InputError
from berthsight.evaluation.measures import (
    CORRECT_DEG,
    CORRECT_SHARE,
    FALSE_DEG,
    MISSING,
    UNREADABLE,
    FrameResult,
    Summary,
)
from berthsight.evaluation.report_sections import alignment_section, bin_sections
from berthsight.evaluation.results import Results
from berthsight.evaluation.summary_text import figure, percent, summary_rows
from berthsight.geometry.camera import Camera
from berthsight.geometry.mesh import Mesh
from berthsight.numerics.arrays import Array
from berthsight.reporting import html
from berthsight.reporting.overlay import draw_overlay
from berthsight.vision.measurement import Measurement, Reason

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# This many pictures of this size keep a page near a megabyte.
_PICTURES, _PICTURE_PX = 12, 480
# A close-up is this many times the target's extent, and at least this share of the frame.
_CLOSE_UP_MARGIN, _CLOSEST_SHARE = 1.3, 0.2
# The ends of the colour scale of attitude errors: finer than vision measures, and false.
_COLOURED_DEG = 0.03, FALSE_DEG
# A browser sorts this many rows at once without a wait. A longer run shows its worst.
_MOST_ROWS = 2000
# Colour, marker and tone of each outcome, worst first.
_STYLES = {
    "false_valid": (html.RED, "X", "bad"),
    "miss": (html.ORANGE, "^", "warn"),
    "inexact": (html.GREY, "s", "warn"),
    "correct": (html.BLUE, "o", "good"),
}

Value = Callable[[FrameResult], float | None]


def write_report(results: Results, path: Path) -> None:
    summary, frames, image_set = results.summary, results.frames, results.image_set
    worst_first = sorted(range(len(frames)), key=lambda index: _badness(frames[index]))
    camera, options = results.camera, results.options
    kind = "Motion capture" if options.truth else f"{image_set.layout} set"
    run = (
        f"{kind}, {'tracked in sequence' if options.sequence else 'each frame alone'}, method "
        f"{options.method}. Camera {camera.width}x{camera.height}, {camera.lens}, focal length {camera.fx:.1f} px. "
        f"The target is {results.diameter_m:.4g} m across."
    )
    if results.model.ignored_symmetries:
        run += " Errors are taken modulo its declared symmetries."
    if truth := options.truth:
        names = " and ".join(each.name for each in (truth.target, truth.camera) if each)
        run += f" The truth is from {names}" + (f", at a scale of {truth.scale:g}." if truth.scale != 1 else ".")
    if noise := options.truth_noise:
        run += f" The truth's noise is stated as {noise.attitude_deg:g} deg and {noise.position_m:g} m."
    if image_set.images_without_label:
        run += f" {image_set.images_without_label} images have no label and were not run."
    blocks = [
        run,
        *(html.notice(finding.message) for finding in results.findings),
        html.tiles(_headlines(summary)),
        html.section("Summary", html.table(("Measure", "Value"), summary_rows(summary, options.limits).items())),
        alignment_section(results.alignment, options.truth) if results.alignment and options.truth else None,
        *bin_sections(results.bins),
        *_plots(results),
        html.section(
            "Worst frames",
            "Cropped to the target. Green edges are a valid pose, orange ones a guess, and blue ones the label.",
            html.gallery(_pictures(results, worst_first)),
        ),
        html.section(
            "Frames",
            "Click a header to sort. Errors in brackets are of guesses."
            + (f" These are the worst {_MOST_ROWS}; --csv writes all." if len(frames) > _MOST_ROWS else ""),
            _frame_table([frames[index] for index in sorted(worst_first[:_MOST_ROWS])]),
        ),
    ]
    place = image_set.path.resolve()
    name = f"{place.parent.name}/{place.name}" if image_set.label_file else place.name
    html.write_page(path, f"{results.model.name} on {name.removesuffix('/labels.json')}", *blocks)


def _range_m(frame: FrameResult) -> float | None:
    pose = frame.label or frame.pose
    return pose.range_m if pose else None


def _badness(frame: FrameResult) -> tuple[int, float]:
    ranks = {"false_valid": 0, "miss": 1, "inexact": 2, "correct": 3, "unlabelled": 4, "rejected": 5}
    if frame.target_visible is None:
        return ranks[frame.outcome], frame.probability
    return ranks[frame.outcome], -math.inf if frame.score is None else -frame.score


def _headlines(summary: Summary) -> list[tuple[str, str, str | None]]:
    tiles = [
        ("correct", percent(summary.correct_share), None),
        ("false valid", percent(summary.false_valid_share), "bad" if summary.false_valid else "good"),
        ("score", figure(summary.score), None),
        ("median attitude error", figure(summary.median_attitude_error_deg, "deg"), None),
        ("valid", percent(summary.valid_share), None),
        ("median time a frame", figure(summary.median_elapsed_ms, "ms"), None),
    ]
    return [tile for tile in tiles if tile[1] != "-"]


def _plots(results: Results) -> Iterator[html.Html]:
    labelled = [frame for frame in results.frames if frame.label is not None]
    if labelled:
        yield html.section("Errors against range", _errors(labelled, _range_m, "true range (m)"))
        yield html.section("Errors against view", _views(labelled, results.model.mesh.centre))
    if labelled and results.options.sequence:
        against_time = _errors(labelled, lambda frame: frame.time_s, "time (s)", with_spin=True)
        yield html.section("Errors against time", against_time)
    if bins := results.summary.verdict_bins:
        rows = (
            (
                f"{each.lowest:g} to {each.highest:g}",
                each.frames,
                percent(each.mean_probability),
                percent(each.right_share),
            )
            for each in bins
        )
        yield html.section(
            "Calibration of the probability",
            "Every labelled frame with a pose, valid or not. The last two columns agree if the probability is true.",
            html.table(("Probability", "Frames", "Expected right", "Within 5 degrees and 5%"), rows),
        )


def _scatter(axes: Axes, frames: Sequence[FrameResult], x: Value, y: Value) -> None:
    for outcome, (colour, marker, _) in reversed(_STYLES.items()):
        pairs = [(x(frame), y(frame)) for frame in frames if frame.outcome == outcome]
        if points := [pair for pair in pairs if None not in pair]:
            label = "miss (a guess)" if outcome == "miss" else outcome.replace("_", " ")
            across, up = np.array(points).T
            axes.scatter(across, up, s=18, c=colour, marker=marker, alpha=0.8, linewidths=0, label=label)


def _errors(frames: Sequence[FrameResult], x: Value, x_name: str, with_spin: bool = False) -> html.Html:
    panels: list[tuple[str, Value, float | None]] = [
        ("attitude error (deg)", lambda frame: frame.attitude_error_deg, CORRECT_DEG),
        (
            "position error (% of range)",
            lambda frame: frame.position_error_share and 100 * frame.position_error_share,
            100 * CORRECT_SHARE,
        ),
    ]
    if with_spin and any(frame.spin_error_deg_s for frame in frames):
        panels.append(("spin error (deg/s)", lambda frame: frame.spin_error_deg_s, None))
    plot = html.new_figure()
    for index, (name, y, limit) in enumerate(panels):
        axes = plot.add_subplot(1, len(panels), index + 1, xlabel=x_name, ylabel=name)
        _scatter(axes, frames, x, y)
        if limit:
            axes.axhline(limit, color=html.GREY, linestyle="--", linewidth=1)
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter("{x:g}")
        axes.grid(alpha=0.25)
    if (entries := plot.axes[0].get_legend_handles_labels())[0]:
        plot.legend(*entries, loc="outside upper right", ncols=4, frameon=False)
    return html.plot(
        plot, "The dashed lines are the limits of a correct pose. A miss with no pose has no error to show."
    )


def _views(frames: Sequence[FrameResult], centre: Array) -> html.Html:
    from matplotlib.colors import LogNorm

    towards = np.array([frame.label.inverse().translation - centre for frame in frames if frame.label])
    azimuth = np.degrees(np.arctan2(towards[:, 1], towards[:, 0]))
    elevation = np.degrees(np.arctan2(towards[:, 2], np.hypot(towards[:, 0], towards[:, 1])))
    outcomes = np.array([frame.outcome for frame in frames])
    plot = html.new_figure(10, 4.6)
    axes = plot.add_subplot(xlim=(-185, 185), ylim=(-95, 95), xticks=range(-180, 181, 45), yticks=range(-90, 91, 45))
    axes.set(xlabel="azimuth of the camera, from the body's +x towards +y (deg)", ylabel="elevation towards +z (deg)")
    axes.grid(alpha=0.25)
    errors = np.clip([frame.attitude_error_deg or 0.0 for frame in frames], *_COLOURED_DEG)
    good = np.isin(outcomes, ("correct", "inexact"))
    scale = LogNorm(*_COLOURED_DEG)
    dots = axes.scatter(azimuth[good], elevation[good], 34, errors[good], cmap="viridis_r", norm=scale)
    plot.colorbar(dots, label="attitude error of a valid pose (deg)", format="{x:g}")
    for outcome in ("miss", "false_valid"):
        if (chosen := outcomes == outcome).any():
            colour, marker, _ = _STYLES[outcome]
            axes.scatter(azimuth[chosen], elevation[chosen], 48, colour, marker=marker, label=outcome.replace("_", " "))
    if not good.all():
        plot.legend(loc="outside upper right", ncols=2, frameon=False)
    return html.plot(plot, "Each labelled frame, by the side from which the camera saw the target.")


def _pictures(results: Results, worst_first: list[int]) -> Iterator[html.Html]:
    frames, samples = results.frames, results.image_set.samples
    chosen = [index for index in worst_first if frames[index].reason not in (MISSING, UNREADABLE)][:_PICTURES]
    video = () if samples else results.image_set.unlisted_frames(need_times=False)
    stills = {index: frame.image for index, frame in enumerate(video) if index in chosen}
    for index in chosen:
        frame, camera = frames[index], (samples[index].camera if samples else None) or results.camera
        try:
            image = read_image(samples[index].path or "") if samples else stills[index]
        except InputError as error:  # It was there a moment ago.
            yield html.notice(str(error))
            continue
        if image is not None:
            image, camera = _close_up(image, camera, frame, results.model.mesh)
            measurement = Measurement(
                frame.valid,
                Reason(frame.reason),
                frame.probability,
                frame.pose,
                hinge_angles_rad=frame.hinge_angles_rad,
                hinge_deviations_rad=frame.hinge_deviations_rad,
            )
            caption = f"{frame.image}: {frame.outcome.replace('_', ' ')}"
            if frame.score is not None:
                caption += f", off by {figure(frame.attitude_error_deg, 'deg')}"
                caption += f" and {percent(frame.position_error_share, 2)} of range"
            yield html.picture(draw_overlay(image, results.model, camera, measurement, label=frame.label), caption)


def _close_up(image: Array, camera: Camera, frame: FrameResult, mesh: Mesh) -> tuple[Array, Camera]:
    """The part of the image that holds both the answer and the label, at the gallery's size, and its camera."""
    poses = [pose for pose in (frame.pose, frame.label) if pose is not None]
    size = np.array([camera.width, camera.height])
    if poses and np.isfinite(pixels := camera.project(np.vstack([pose.apply(mesh.vertices) for pose in poses]))).all():
        low, high = pixels.min(axis=0), pixels.max(axis=0)
        share = np.clip(_CLOSE_UP_MARGIN * ((high - low) / size).max(), _CLOSEST_SHARE, 1)
        width, height = np.maximum(1, size * share).astype(int).tolist()
        left, top = np.clip((low + high - (width, height)) / 2, 0, size - (width, height)).astype(int).tolist()
        image = image[top : top + height, left : left + width]
        camera = replace(camera.masked(None), width=width, height=height, cx=camera.cx - left, cy=camera.cy - top)
    factor = _PICTURE_PX / max(camera.width, camera.height)
    camera, smoothing = camera.scaled(factor), cv2.INTER_AREA if factor < 1 else cv2.INTER_LINEAR
    return cv2.resize(image, (camera.width, camera.height), interpolation=smoothing), camera


def _frame_table(frames: Sequence[FrameResult]) -> html.Html:
    def row(frame: FrameResult) -> list[object]:
        def error(value: float | None, factor: float = 1.0) -> html.Cell | None:
            if value is None:
                return None
            return html.Cell(("{}" if frame.valid else "({})").format(figure(factor * value)), factor * value)

        tone = _STYLES[frame.outcome][2] if frame.outcome in _STYLES else None
        return [
            frame.image,
            html.Cell(frame.outcome.replace("_", " "), tone=tone),
            (frame.stage if frame.valid else frame.reason).replace("_", " ")
            + (f" ({frame.failed_test.name})" if frame.failed_test else ""),
            html.Cell(f"{frame.probability:.3f}", frame.probability),
            _range_m(frame),
            error(frame.attitude_error_deg),
            error(frame.position_error_share, 100),
            error(frame.score),
            error(frame.nees),
            frame.elapsed_ms,
        ]

    headers = ("Image", "Outcome", "Stage or reason", "Probability", "Range (m)", "Attitude (deg)", "Position (%)")
    return html.table((*headers, "Score", "NEES", "Time (ms)"), map(row, frames), sortable=True)
