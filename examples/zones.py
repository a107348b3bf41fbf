"""Draw the corridor and the zones that guidance lays out about a model's port, to scale and seen from the side.

python examples/zones.py MODEL PICTURE.svg [--port NAME]

The chaser is a point, and the plan is the default one. It reads guidance's layout, which is not part of the public API.
"""

import argparse
import sys

import cv2
import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle

import berthsight
from berthsight import Chaser, Limits, Plan
from berthsight.guidance.approach import Approach, corridor_m, lay_out, range_at

GREY, RED, GREEN, BLUE, BROWN = "#7a8490", "#c2301c", "#00875f", "#0b6fb0", "#a86400"
CELLS = 500


def draw_hull(axes: Axes, model: berthsight.TargetModel, approach: Approach) -> None:
    """The silhouette, and the edge of the cushion about it. Range runs to the right, and the port's up is up."""
    points = approach.body_from_port.inverse().apply(model.mesh.vertices)[:, [2, 1]]
    cushion_m = approach.layout.cushion_m + approach.layout.widening_m
    corner = points.min(axis=0) - 2 * cushion_m
    cell_m = (np.ptp(points, axis=0).max() + 4 * cushion_m) / CELLS
    hull = np.zeros((CELLS, CELLS), np.uint8)
    for triangle in np.rint((points - corner) / cell_m).astype(np.int32)[model.mesh.faces]:
        cv2.fillConvexPoly(hull, triangle, 1)
    cushion = cv2.distanceTransform(1 - hull, cv2.DIST_L2, cv2.DIST_MASK_PRECISE) * cell_m < cushion_m
    for shape, face, edge in ((cushion.view(np.uint8), "#fbeed9", BROWN), (hull, "#dfe3e8", GREY)):
        for outline in cv2.findContours(shape, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)[0]:
            axes.fill(*(corner + cell_m * cv2.approxPolyDP(outline, 1, True)[:, 0]).T, fc=face, ec=edge, lw=0.8)
    axes.fill([], [], fc="#fbeed9", ec=BROWN, label=f"Cushion, where the hull repels: {cushion_m:.2f} m")


def draw_zones(model: berthsight.TargetModel, port: berthsight.Port) -> Figure:
    flight = Chaser(), Plan(), Limits(), 0.0
    approach = lay_out(model.mesh, model.distance_field, port, *flight, tolerances_m=model.tolerances_m)
    layout, figure = approach.layout, Figure((8, 4), layout="constrained")
    axes, middle, final_m = figure.subplots(), layout.middle[:0:-1], layout.final_range_m
    label = f"Nearest that it flies round: {layout.standoff_m:.2f} m"
    axes.add_patch(Circle(middle, layout.standoff_m, fill=False, color=BLUE, linestyle="--", label=label))
    label = f"Keep-out zone: {layout.keep_out_m:.2f} m"
    axes.add_patch(Circle(middle, layout.keep_out_m, fc="#fdf3f1", ec=RED, label=label))
    draw_hull(axes, model, approach)
    for near_m, far_m, alpha, label in (
        (final_m, 1.25 * range_at(layout, layout.standoff_m), 0.25, f"Corridor: {layout.mouth_m:.2f} m at the port"),
        (0.0, final_m, 0.7, f"Final approach: the last {final_m:.2f} m"),
    ):
        radii = np.array([corridor_m(layout, near_m), corridor_m(layout, far_m)])
        axes.fill_between([near_m, far_m], -radii, radii, color=GREEN, alpha=alpha, linewidth=0, label=label)
    axes.plot(final_m, 0, "ko", markersize=5, label="The last hold point")
    axes.plot(*middle, "k+", label="The middle of the target")
    axes.set(aspect="equal", xlabel="range from the port, m", ylabel="along the port's up, m")
    axes.legend(loc="center left", bbox_to_anchor=(1.02, 0.5), frameon=False)
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("model")
    parser.add_argument("picture")
    parser.add_argument("--port", help="the model's first, unless you say")
    arguments = parser.parse_args()
    matplotlib.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "zones"})
    try:
        target = berthsight.load(arguments.model)
        ports = [port for port in target.ports if arguments.port in (None, port.name)]
        if not ports:
            sys.exit(f"{arguments.model} has no such port; its ports are {[port.name for port in target.ports]}")
        draw_zones(target, ports[0]).savefig(arguments.picture, bbox_inches="tight")
    except (berthsight.InputError, OSError) as error:
        sys.exit(str(error))
