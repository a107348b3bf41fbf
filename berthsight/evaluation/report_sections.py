"""The parts of an evaluation's page that a design review asks for: the bins, and a laboratory's alignment."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from berthsight.evaluation.bins import ErrorBin, ErrorSpread
from berthsight.evaluation.summary_text import alignment_rows, figure, percent
from berthsight.evaluation.truth.alignment import Alignment
from berthsight.evaluation.truth.labelling import Truth
from berthsight.reporting import html

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BINNED = {
    "range": ("By range", "true range (m)"),
    "sun_angle": ("By the Sun's angle", "from the camera to the Sun, seen from the target (deg)"),
    "view": ("By view", "the body's axis that points most nearly at the camera"),
}
_SUN = " At 0 degrees the Sun is behind the camera, and at 180 it is behind the target."


def alignment_section(alignment: Alignment, truth: Truth) -> html.Html:
    how = (
        "Each fifth of the run is scored by a fit to the other four. An error of vision's that lasts the whole run "
        "cannot be told from a marker's offset, so it is missing from the errors on this page, and counted in the "
        "deviations below. To measure it, use an alignment from another run or from a survey."
        if truth.alignment is None
        else "The markers' poses were given. If they were fitted to these same frames, the errors here are too small."
        + " Here only the clock was fitted, for each fifth of the run on the other four." * truth.align
    )
    rows = alignment_rows(alignment).items()
    return html.section("Alignment of the truth", how, html.table(("Offset", "Value, and one deviation"), rows))


def bin_sections(bins: dict[str, tuple[ErrorBin, ...]]) -> Iterator[html.Html]:
    headers = "Frames", "Target (px)", "Valid", "Correct", "Along (m)", "Across (m)", "Along (%)", "Across (%)"
    for kind, own in bins.items():
        title, across = _BINNED[kind]
        table = html.table(("Bin", *headers, "Attitude (deg)"), map(_row, own))
        yield html.section(title, _plot(own, across, _SUN * (kind == "sun_angle")), table)


def _row(each: ErrorBin) -> list[object]:
    def cell(spread: ErrorSpread | None, factor: float = 1.0) -> str | None:
        if spread is None:
            return None
        bias, width = factor * spread.bias, factor * (spread.three_sigma or 0.0)
        if not width:
            return f"{bias:.2g}"
        digits = max(1 - math.floor(math.log10(width)), 0)
        return f"{round(bias, digits) + 0.0:.{digits}f}\N{PLUS-MINUS SIGN}{width:.{digits}f}"

    shares = percent(each.valid_share, 0), percent(each.correct_share, 0)
    position = cell(each.along_m), cell(each.across_m), cell(each.along_share, 100), cell(each.across_share, 100)
    return [
        each.name.replace(" ", "\N{NO-BREAK SPACE}"),
        each.frames,
        figure(round(each.size_px)),
        *shares,
        *position,
        cell(each.attitude_deg),
    ]


def _plot(bins: Sequence[ErrorBin], across: str, note: str) -> html.Html:
    plot, places = html.new_figure(10, 3.3), np.arange(len(bins))
    names = [each.name if each.lowest is None else f"{each.lowest:g}\nto\n{each.highest:g}" for each in bins]
    shares, along, sideways = plot.subplots(1, 3)
    shares.bar(places, [100 * each.valid_share for each in bins], 0.7, color=html.GREY, label="valid")
    shares.bar(places, [100 * each.correct_share for each in bins], 0.45, color=html.BLUE, label="correct")
    shares.set(ylim=(0, 100), ylabel="share of frames (%)")
    shares.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False, borderaxespad=0)
    _spreads(along, [each.along_share for each in bins], "along the line of sight (% of range)")
    _spreads(sideways, [each.across_share for each in bins], "across it (% of range)")
    for axes in plot.axes:
        axes.set_xticks(places, names, fontsize=8)
        axes.set_xlim(-0.6, len(bins) - 0.4)
    plot.supxlabel(across, fontsize="medium")
    caption = (
        "Errors are of valid frames: the bias, and three deviations on the worst axis. Along the line of sight, "
        "positive is too far."
    )
    return html.plot(plot, caption + note)


def _spreads(axes: Axes, spreads: Sequence[ErrorSpread | None], name: str) -> None:
    rows = [(place, 100 * each.bias, 100 * (each.three_sigma or 0.0)) for place, each in enumerate(spreads) if each]
    if rows:
        places, biases, widths = np.array(rows).T
        axes.errorbar(places, biases, widths, fmt="o", color=html.BLUE, capsize=4)
    axes.axhline(0, color=html.GREY, linewidth=1)
    axes.set_ylabel(name)
    axes.grid(axis="y", alpha=0.25)
