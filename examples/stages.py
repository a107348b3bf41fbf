"""Draw what each stage of a search makes of one frame, as six panels of one picture.

python examples/stages.py MODEL IMAGE CALIBRATION PICTURE.jpg

It shows why a frame was refused, too. It reads the estimator's own stages, which are not part of the public API.
"""

import argparse
import sys

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

import berthsight
from berthsight import Hints, Measurement, Pose, Reason
from berthsight.geometry.edges import edge_pixels
from berthsight.vision.estimator import Estimator
from berthsight.vision.hot_pixels import without_hot_pixels
from berthsight.vision.network.crop import cut_crop
from berthsight.vision.proposals import Search
from berthsight.vision.search.cascade import FIRST_ROUNDS, search_rounds
from berthsight.vision.signature.outline import find_outline
from berthsight.vision.verification.pairwise import match_edges

GREEN, ORANGE, BLUE = "#3cff78", "#ff961e", "#5aaaff"
PROPOSALS, LINES = 5, 220


def show_frame(axes: Axes, search: Search, title: str, about: Pose | None = None) -> None:
    """The whole frame; or a square about a pose, dimmed so that what is drawn stands out, with room for notes."""
    axes.set_title(title, loc="left")
    axes.imshow(search.verifier.pyramid[0].image, cmap="gray", vmin=0, vmax=255 if about is None else 380)
    if about is not None and len(pixels := edges_of(search, about)):
        (x, y), reach = (pixels.min(axis=0) + pixels.max(axis=0)) / 2, 0.64 * np.ptp(pixels, axis=0).max() + 4
        axes.set(xlim=(x - reach, x + reach), ylim=(y + 0.83 * reach, y - 1.17 * reach))
    axes.autoscale(False)


def edges_of(search: Search, pose: Pose) -> np.ndarray:
    model = search.model
    return edge_pixels(model.linkage.mesh_of(pose), model.edges, search.verifier.pyramid.camera, pose)


def draw_pose(axes: Axes, search: Search, pose: Pose, colour: str) -> None:
    axes.scatter(*edges_of(search, pose).T, s=1.1, color=colour, linewidths=0)


def note(axes: Axes, text: str, colour: str = "white", line: int = 0) -> None:
    box = {"color": "black", "alpha": 0.75, "pad": 2}
    axes.annotate(text, (0, 1), (4, -4 - 15 * line), "axes fraction", "offset points", va="top", color=colour, bbox=box)


def signature(axes: Axes, search: Search) -> None:
    pyramid = search.verifier.pyramid
    show_frame(axes, search, "1. Signature")
    outline = find_outline(pyramid[0].image, pyramid.camera)
    if isinstance(outline, Reason):
        note(axes, f"no clean outline: {outline}", ORANGE)
        return
    angles = np.radians(np.arange(360))
    offsets = outline.signature.radii[:, None] * np.column_stack((np.cos(angles), -np.sin(angles)))
    rays = np.column_stack((outline.signature.centroid + offsets, np.ones(360))) @ outline.camera_from_facing.T
    axes.fill(*pyramid.camera.project(rays).T, fill=False, color=GREEN, linewidth=0.8)
    note(axes, f'{len(search.signature.recognised_nodes)} trees say "in"')


def saliency(axes: Axes, search: Search) -> None:
    maps, camera = search.verifier.saliency, search.verifier.pyramid.camera
    axes.set_title("2. Saliency", loc="left")
    axes.imshow(np.sqrt(maps[maps.level_for(400 / camera.width)].clip(0)), cmap="magma")


def belief(axes: Axes, search: Search, pose: Pose) -> None:
    """Each cell has the colour of its expected place on the target, and is clear where it is taken for background."""
    seen, centres = search.verifier.looks.about(pose).belief, search.model.network.region_centres_m
    regions = seen.cells.probabilities[..., 1:]
    colours = (centres - centres.min(axis=0)) / np.ptp(centres, axis=0).clip(1e-9)
    target = regions.sum(axis=2, keepdims=True)
    axes.set_title("3. The network's belief", loc="left")
    axes.imshow(cut_crop(search.verifier.pyramid, seen.aim), cmap="gray", vmin=0, vmax=255, extent=(0, 1, 0, 1))
    axes.imshow(np.dstack((regions @ colours / (target + 1e-9), 0.7 * target)).clip(0, 1), extent=(0, 1, 0, 1))


def templates(axes: Axes, search: Search, pose: Pose | None) -> None:
    show_frame(axes, search, "3. The edge search", pose)
    for found in search_rounds(search.model, search.verifier.saliency, Hints(), FIRST_ROUNDS[:1]):
        for index, each in reversed(list(enumerate(found.poses()[:PROPOSALS]))):
            draw_pose(axes, search, each, f"C{index}")


def verification(axes: Axes, search: Search, pose: Pose | None) -> None:
    show_frame(axes, search, "4. Verification", pose)
    if (posterior := search.verifier.posterior()) is None:
        note(axes, "no candidate", ORANGE)
        return
    note(axes, f"leader: log-odds of a fit {posterior.fit_odds:+.1f}", BLUE)
    if len(posterior.poses) > 1:
        turn_deg = np.degrees(np.linalg.norm(posterior.poses[0].error_to(posterior.poses[1])[:3]))
        note(axes, f"rival: {turn_deg:.0f}° away, {posterior.ranks[0] - posterior.ranks[1]:.1f} behind", ORANGE, 1)
        draw_pose(axes, search, posterior.poses[1], ORANGE)
    draw_pose(axes, search, posterior.poses[0], BLUE)


def search_lines(axes: Axes, search: Search, pose: Pose | None) -> None:
    show_frame(axes, search, "5. Search lines", pose)
    if matches := pose and match_edges(search.model, search.verifier.pyramid, pose):
        pixels, hit = matches.pixels[:LINES], matches.gains[:LINES] > 0
        reach = 4 / matches.level.scale * matches.tangents[:LINES, ::-1] * (1, -1)
        lines = np.stack((pixels - reach, pixels + reach), axis=1)
        axes.add_collection(LineCollection(lines, colors=np.where(hit, GREEN, ORANGE).tolist(), linewidths=0.9))
        note(axes, "on an edge", GREEN)
        note(axes, "no better than chance", ORANGE, 1)


def answer(axes: Axes, search: Search, found: Measurement) -> None:
    show_frame(axes, search, "6. The answer", found.pose)
    colour = GREEN if found.valid else ORANGE
    note(axes, f"{'valid' if found.valid else found.reason}, probability {found.probability:.3f}", colour)
    if found.pose is not None:
        note(axes, f"{found.pose.range_m:.2f} m, by {found.stage}", colour, 1)
        draw_pose(axes, search, found.pose, colour)


def draw_stages(model: berthsight.TargetModel, camera: berthsight.Camera, image: np.ndarray) -> Figure:
    """The second and third panels are drawn even for a frame that the signature decided without them."""
    estimator = Estimator(model, camera)
    found, search = estimator.estimate(image), estimator.search(without_hot_pixels(image), Hints())
    figure = Figure((10.4, 6.3), dpi=120, layout="constrained")
    panels = figure.subplot_mosaic("1122;3456", height_ratios=(camera.height / camera.width, 0.5))
    for axes in panels.values():
        axes.set(xticks=[], yticks=[], facecolor="black")
    signature(panels["1"], search)
    saliency(panels["2"], search)
    if search.model.network is not None and found.pose is not None:
        belief(panels["3"], search, found.pose)
    else:
        templates(panels["3"], search, found.pose)
    verification(panels["4"], search, found.pose)
    search_lines(panels["5"], search, found.pose)
    answer(panels["6"], search, found)
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name in ("model", "image", "calibration", "picture"):
        parser.add_argument(name)
    arguments = parser.parse_args()
    try:
        inputs = berthsight.load(arguments.model), berthsight.load_camera(arguments.calibration)
        draw_stages(*inputs, berthsight.read_image(arguments.image)).savefig(arguments.picture, bbox_inches="tight")
    except (berthsight.InputError, OSError) as error:
        sys.exit(str(error))
