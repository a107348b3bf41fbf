"""What each stage of a search makes of one frame, as six panels of one picture."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from berthsight.geometry.edges import edge_pixels
from berthsight.geometry.pose import Pose
from berthsight.numerics.arrays import Array
from berthsight.vision.measurement import Measurement, Reason
from berthsight.vision.network.crop import cut_crop
from berthsight.vision.proposals import Search
from berthsight.vision.search.cascade import FIRST_ROUNDS, search_rounds
from berthsight.vision.signature.outline import find_outline
from berthsight.vision.verification.pairwise import match_edges

_GREEN, _ORANGE, _BLUE = "#3cff78", "#ff961e", "#5aaaff"
_PROPOSALS, _LINES = 5, 220


def draw_stages(search: Search, found: Measurement, title: str | None = None) -> Figure:
    """The second and third panels are drawn even for a frame that the signature decided without them."""
    camera, posterior = search.verifier.pyramid.camera, search.verifier.posterior()
    pose = found.pose or (posterior.poses[0] if posterior else None)
    figure = Figure((10.4, 6.3), dpi=120, layout="constrained")
    panels = figure.subplot_mosaic("1122;3456", height_ratios=(min(camera.height / camera.width, 1.0), 0.5))
    for axes in panels.values():
        axes.set(xticks=[], yticks=[], facecolor="black")
    _signature(panels["1"], search)
    _saliency(panels["2"], search)
    if search.model.network is not None and pose is not None:
        _belief(panels["3"], search, pose)
    else:
        _templates(panels["3"], search, pose)
    _verification(panels["4"], search, pose)
    _search_lines(panels["5"], search, pose)
    _answer(panels["6"], search, found)
    if title:
        figure.suptitle(title.replace("`", '"'), fontsize="medium", fontweight="bold")
    return figure


def pixels_of(figure: Figure) -> Array:
    """(height, width, 3) RGB."""
    (canvas := FigureCanvasAgg(figure)).draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()


def _show_frame(axes: Axes, search: Search, title: str, about: Pose | None = None) -> None:
    """The whole frame; or a square about a pose, dimmed so that what is drawn stands out, with room for notes."""
    axes.set_title(title, loc="left")
    axes.imshow(search.verifier.pyramid[0].image, cmap="gray", vmin=0, vmax=255 if about is None else 380)
    if about is not None and len(pixels := _edges_of(search, about)):
        (x, y), reach = (pixels.min(axis=0) + pixels.max(axis=0)) / 2, 0.64 * np.ptp(pixels, axis=0).max() + 4
        axes.set(xlim=(x - reach, x + reach), ylim=(y + 0.83 * reach, y - 1.17 * reach))
    axes.autoscale(False)


def _edges_of(search: Search, pose: Pose) -> Array:
    model = search.model
    return edge_pixels(model.linkage.mesh_of(pose), model.edges, search.verifier.pyramid.camera, pose)


def _draw_pose(axes: Axes, search: Search, pose: Pose, colour: str) -> None:
    x, y = _edges_of(search, pose).T
    axes.scatter(x, y, s=1.1, color=colour, linewidths=0)


def _note(axes: Axes, text: str, colour: str = "white", line: int = 0) -> None:
    box = {"color": "black", "alpha": 0.75, "pad": 2}
    axes.annotate(text, (0, 1), (4, -4 - 15 * line), "axes fraction", "offset points", va="top", color=colour, bbox=box)


def _signature(axes: Axes, search: Search) -> None:
    pyramid = search.verifier.pyramid
    _show_frame(axes, search, "1. Signature")
    outline = find_outline(pyramid[0].image, pyramid.camera)
    if isinstance(outline, Reason) or isinstance(search.signature, Reason):
        _note(axes, f"no clean outline: {outline}", _ORANGE)
        return
    angles = np.radians(np.arange(360))
    offsets = outline.signature.radii[:, None] * np.column_stack((np.cos(angles), -np.sin(angles)))
    rays = np.column_stack((outline.signature.centroid + offsets, np.ones(360))) @ outline.camera_from_facing.T
    axes.fill(*pyramid.camera.project(rays).T, fill=False, color=_GREEN, linewidth=0.8)
    _note(axes, f'{len(search.signature.recognised_nodes)} trees say "in"')


def _saliency(axes: Axes, search: Search) -> None:
    maps, camera = search.verifier.saliency, search.verifier.pyramid.camera
    axes.set_title("2. Saliency", loc="left")
    axes.imshow(np.sqrt(maps[maps.level_for(400 / camera.width)].clip(0)), cmap="magma")


def _belief(axes: Axes, search: Search, pose: Pose) -> None:
    """Each cell has the colour of its expected place on the target, and is clear where it is taken for background."""
    assert search.model.network is not None
    seen, centres = search.verifier.looks.about(pose).belief, search.model.network.region_centres_m
    regions = seen.cells.probabilities[..., 1:]
    colours = (centres - centres.min(axis=0)) / np.ptp(centres, axis=0).clip(1e-9)
    target = regions.sum(axis=2, keepdims=True)
    axes.set_title("3. The network's belief", loc="left")
    axes.imshow(cut_crop(search.verifier.pyramid, seen.aim), cmap="gray", vmin=0, vmax=255, extent=(0, 1, 0, 1))
    axes.imshow(np.dstack((regions @ colours / (target + 1e-9), 0.7 * target)).clip(0, 1), extent=(0, 1, 0, 1))


def _templates(axes: Axes, search: Search, pose: Pose | None) -> None:
    _show_frame(axes, search, "3. The edge search", pose)
    for found in search_rounds(search.model, search.verifier.saliency, search.hints, FIRST_ROUNDS[:1]):
        for index, each in reversed(list(enumerate(found.poses()[:_PROPOSALS]))):
            _draw_pose(axes, search, each, f"C{index}")


def _verification(axes: Axes, search: Search, pose: Pose | None) -> None:
    _show_frame(axes, search, "4. Verification", pose)
    if (posterior := search.verifier.posterior()) is None:
        _note(axes, "no candidate", _ORANGE)
        return
    _note(axes, f"leader: log-odds of a fit {posterior.fit_odds:+.1f}", _BLUE)
    if len(posterior.poses) > 1:
        turn_deg = np.degrees(np.linalg.norm(posterior.poses[0].error_to(posterior.poses[1])[:3]))
        _note(axes, f"rival: {turn_deg:.0f}° away, {posterior.ranks[0] - posterior.ranks[1]:.1f} behind", _ORANGE, 1)
        _draw_pose(axes, search, posterior.poses[1], _ORANGE)
    _draw_pose(axes, search, posterior.poses[0], _BLUE)


def _search_lines(axes: Axes, search: Search, pose: Pose | None) -> None:
    _show_frame(axes, search, "5. Search lines", pose)
    if pose and (matches := match_edges(search.model, search.verifier.pyramid, pose)):
        pixels, hit = matches.pixels[:_LINES], matches.gains[:_LINES] > 0
        reach = 4 / matches.level.scale * matches.tangents[:_LINES, ::-1] * (1, -1)
        lines = np.stack((pixels - reach, pixels + reach), axis=1)
        axes.add_collection(LineCollection(list(lines), colors=np.where(hit, _GREEN, _ORANGE).tolist(), linewidths=0.9))
        _note(axes, "on an edge", _GREEN)
        _note(axes, "no better than chance", _ORANGE, 1)


def _answer(axes: Axes, search: Search, found: Measurement) -> None:
    _show_frame(axes, search, "6. The answer", found.pose)
    colour = _GREEN if found.valid else _ORANGE
    _note(axes, f"{'valid' if found.valid else found.reason}, probability {found.probability:.3f}", colour)
    if found.pose is not None:
        _note(axes, f"{found.pose.range_m:.2f} m, by {found.stage}", colour, 1)
        _draw_pose(axes, search, found.pose, colour)
