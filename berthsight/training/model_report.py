"""The page of `inspect --report`."""

import math
from pathlib import Path

import cv2
import numpy as np

from berthsight.geometry.camera import Camera
from berthsight.geometry.pose import Pose
from berthsight.geometry.sphere import view_pose
from berthsight.models.model import TargetModel
from berthsight.numerics.arrays import Array
from berthsight.rendering.synthetic_camera import Light, Scene, Sensor, SyntheticCamera
from berthsight.reporting import html
from berthsight.training.model_summary import (
    AMBIGUOUS,
    hinge_text,
    range_text,
    size_text,
    strength_text,
    symmetry_text,
    tolerance_text,
    useful_range_m,
    vector_text,
)
from berthsight.vision.measurement import SMALLEST_TARGET_PX

_CAMERA = Camera.centred(520, 400, 900)
_DISTANCE_RADII, _MARKER_DISTANCE_SIDES = 4.8, 12
_SCENE = Scene(Light((-0.4, -0.6, -1.0), fill=0.2), sensor=Sensor(0.4, None, black_level=18, noise_levels=0))
_AXIS_COLOURS = {"x": (255, 95, 85), "y": (90, 220, 110), "z": (110, 160, 255)}
_PORT_COLOUR, _MARKER_COLOUR = (255, 205, 40), (0, 235, 255)
_SIDES = {"+x +y +z": (1, 0.7, 0.6), "-x +y +z": (-1, 0.7, 0.6), "-x -y -z": (-0.7, -1, -0.6)}
_SAMPLE_NODES = (0, 5, 10)
# The ambiguous views that are shown are at least this far apart, or they would all be one view's neighbours.
_APART_RAD = math.radians(35)
_MOST_AMBIGUOUS_SHOWN, _MOST_PORTS_SHOWN = 3, 6


def write_model_report(path: Path, model: TargetModel, camera: Camera) -> None:
    synthetic, accuracy = SyntheticCamera(model.mesh, _CAMERA, markers=model.markers), model.trees.accuracy
    near, far = useful_range_m(model.mesh, camera)
    html.write_page(
        path,
        f"Model: {model.name}",
        html.tiles(
            [
                ("longest side", f"{np.ptp(model.mesh.bounds, axis=0).max():.3g} m"),
                ("tree accuracy", f"{accuracy.mean():.1%}"),
                ("symmetries found", str(len(model.symmetries))),
                ("views that may be ambiguous", f"{(model.ambiguity >= AMBIGUOUS).mean():.0%}"),
                ("useful range", f"{near:,.1f} to {far:,.0f} m"),
            ]
        ),
        _target_section(model, synthetic),
        _signature_section(model, synthetic),
        html.section(
            "Tree accuracy",
            f"The mean of the 'in' and 'out' recalls on unseen directions: {accuracy.mean():.1%} over all nodes and "
            f"{accuracy.min():.1%} at the worst, node {accuracy.argmin()}. No path reads more than "
            f"{model.trees.deepest_path} bins.",
            _sphere_plot(model, 100 * accuracy, "accuracy, %", "viridis", (min(90, 100 * accuracy.min()), 100)),
        ),
        _symmetry_section(model),
        _ambiguity_section(model, synthetic),
        _range_section(model, camera),
    )


def _target_section(model: TargetModel, synthetic: SyntheticCamera) -> html.Html:
    views = {f"From {name}": np.array(direction) for name, direction in _SIDES.items()}
    for port in model.ports[:_MOST_PORTS_SHOWN]:
        views[f"Towards the port {port.name}"] = port.axis + 0.3 * port.up + 0.4 * np.cross(port.up, port.axis)
    pictures = []
    for caption, direction in views.items():
        pose = _upright_pose(model, direction)
        pictures.append(html.picture(_with_frames(synthetic.render(pose, _SCENE), model, pose), caption))
    for marker in model.markers[:_MOST_PORTS_SHOWN]:
        rotation = np.array([np.cross(marker.up, marker.axis), -marker.up, -marker.axis])
        pose = Pose(rotation, np.array([0, 0, _MARKER_DISTANCE_SIDES * marker.side_m]) - rotation @ marker.position_m)
        picture = _with_frames(synthetic.render(pose, _SCENE), model, pose)
        pictures.append(html.picture(picture, f"The marker {marker.family} {marker.id}, with its top up"))
    rows = [(port.name, *map(vector_text, (port.position_m, port.axis, port.up))) for port in model.ports]
    markers = [
        (f"{each.family} {each.id}", f"{each.side_m:g}", *map(vector_text, (each.position_m, each.axis, each.up)))
        for each in model.markers
    ]
    return html.section(
        "Target",
        f"{size_text(model.mesh)}. Its middle is at {vector_text(model.mesh.centre)} m. The axes start at the body "
        "frame's origin, whose position every pose gives. "
        "A port has yellow arrows: long for its axis, short for up.",
        html.gallery(pictures),
        html.table(("Port", "Position, m", "Axis", "Up"), rows) if rows else "No port is declared.",
        html.table(("Marker (outlined in cyan)", "Side, m", "Position, m", "Axis", "Up"), markers) if markers else None,
        f"{tolerance_text(model)}.",
        *map(hinge_text, model.hinges),
    )


def _upright_pose(model: TargetModel, direction: Array) -> Pose:
    """From `direction`, with the body's z axis up the picture where it can be."""
    forward = -direction / np.linalg.norm(direction)
    right = np.cross(forward, (0, 0, 1) if abs(forward[2]) < 0.95 else (0, 1, 0))
    right /= np.linalg.norm(right)
    rotation = np.array([right, np.cross(forward, right), forward])
    return Pose(rotation, np.array([0, 0, _DISTANCE_RADII * model.mesh.radius]) - rotation @ model.mesh.centre)


def _with_frames(frame: Array, model: TargetModel, camera_from_body: Pose) -> Array:
    picture, radius = cv2.cvtColor(frame, cv2.COLOR_GRAY2RGB), model.mesh.radius
    arrows = [
        (np.zeros(3), 0.8 * radius * axis, name, colour)
        for axis, (name, colour) in zip(np.eye(3), _AXIS_COLOURS.items(), strict=True)
    ]
    for port in model.ports:
        arrows.append((port.position_m, 0.35 * radius * port.axis, "", _PORT_COLOUR))
        arrows.append((port.position_m, 0.15 * radius * port.up, "", _PORT_COLOUR))
    for marker in model.markers:
        corners = _CAMERA.project(camera_from_body.apply(marker.corners_m))
        facing = (camera_from_body.rotation @ marker.axis) @ camera_from_body.apply(marker.position_m) < 0
        if facing and (abs(corners) < 1e6).all():
            cv2.polylines(picture, [np.rint(corners).astype(np.int32)], True, _MARKER_COLOUR, 1, cv2.LINE_AA)
    for start, step, name, colour in arrows:
        pixels = _CAMERA.project(camera_from_body.apply(np.array([start, start + step])))
        if (abs(pixels) < 1e6).all():
            tail, head = np.rint(pixels).astype(int).tolist()
            cv2.arrowedLine(picture, tail, head, colour, 2, cv2.LINE_AA, tipLength=9 / max(math.dist(tail, head), 18))
            cv2.putText(
                picture, name, (head[0] + 6, head[1] - 4), cv2.FONT_HERSHEY_SIMPLEX, 0.7, colour, 2, cv2.LINE_AA
            )
    return picture


def _node_frame(model: TargetModel, synthetic: SyntheticCamera, node: int) -> Array:
    pose = view_pose(model.mesh, model.sphere.nodes[node], _DISTANCE_RADII * model.mesh.radius)
    return synthetic.render(pose, _SCENE)


def _signature_section(model: TargetModel, synthetic: SyntheticCamera) -> html.Html:
    figure = html.new_figure(10, 5)
    for (above, below), node in zip(figure.subplots(2, len(_SAMPLE_NODES)).T, _SAMPLE_NODES, strict=True):
        above.imshow(_node_frame(model, synthetic, node), cmap="gray", vmin=0, vmax=255)
        above.set_title(f"node {node}")
        above.set_axis_off()
        below.plot(model.signatures.radii_m[node], color=html.BLUE)
        below.set(xlabel="bin", ylabel="metres", xticks=range(0, 361, 90), xlim=(0, 360), ylim=(0, None))
    caption = "The distance from the outline's centroid to its outermost edge, from east, counter-clockwise."
    return html.section("Sample signatures", html.plot(figure, caption))


def _sphere_plot(model: TargetModel, values: Array, label: str, colours: str, limits: tuple[float, float]) -> html.Html:
    figure, (x, y, z) = html.new_figure(10, 4.2), model.sphere.nodes.T
    axes = figure.add_subplot(projection="mollweide")
    dots = axes.scatter(np.arctan2(y, x), np.arcsin(z.clip(-1, 1)), 55, values, cmap=colours, clip_on=False)
    dots.set_clim(*limits)
    axes.set_xticks(np.radians([-90, 0, 90]), ["-y", "+x", "+y"], fontweight="bold", backgroundcolor="white")
    axes.set_yticks(np.radians([-89, 0, 89]), ["-z", "-x  ", "+z"], fontweight="bold")
    figure.colorbar(dots, label=label, shrink=0.8)
    return html.plot(figure, "Each dot is a node: a direction from the target to the camera, in the body frame.")


def _symmetry_section(model: TargetModel) -> html.Html:
    rows = [(symmetry_text(found), strength_text(found)) for found in model.symmetries]
    rows += [(symmetry_text(ignored), "declared not to matter") for ignored in model.ignored_symmetries]
    return html.section(
        "Symmetries",
        "Where a frame cannot tell apart poses that differ by one of these, the answer is 'ambiguous' and lists them, "
        "unless the target file declares that the difference does not matter."
        if rows
        else "None was found.",
        html.table(("Turn", "Kind"), rows) if rows else None,
    )


def _ambiguity_section(model: TargetModel, synthetic: SyntheticCamera) -> html.Html:
    nodes, shown = model.sphere.nodes, list[int]()
    for node in np.argsort(-model.ambiguity):
        apart = all(nodes[node] @ nodes[other] < math.cos(_APART_RAD) for other in shown)
        if apart and model.ambiguity[node] >= AMBIGUOUS and len(shown) < _MOST_AMBIGUOUS_SHOWN:
            shown.append(int(node))
    if not shown:
        return html.section("Ambiguous views", "From no direction is the shape close to that of another attitude.")
    return html.section(
        "Ambiguous views",
        f"From {(model.ambiguity >= AMBIGUOUS).mean():.0%} of directions the shape is close to that of another "
        "attitude, so the answer rests on small parts, markings and motion. Acquire the target from the others.",
        _sphere_plot(model, model.ambiguity, "ambiguity", "YlOrRd", (0, 1)),
        html.gallery(
            html.picture(
                _node_frame(model, synthetic, node),
                f"Node {node}, from {vector_text(nodes[node])}: ambiguity {model.ambiguity[node]:.2f}",
            )
            for node in shown
        ),
    )


def _range_section(model: TargetModel, camera: Camera) -> html.Html:
    (near, far), figure = useful_range_m(model.mesh, camera), html.new_figure(10, 3.2)
    ranges, axes = np.geomspace(min(near, far) / 2, 2 * max(near, far), 50), figure.add_subplot()
    axes.loglog(ranges, SMALLEST_TARGET_PX * far / ranges, color=html.BLUE)
    axes.axvspan(near, max(near, far), color=html.GREEN, alpha=0.15, label="can be found with no prior")
    axes.axhline(SMALLEST_TARGET_PX, color=html.RED, linestyle="--", label="too small for a valid pose")
    axes.set(xlabel="range, m", ylabel="pixels across")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(lambda value, _: f"{value:g}" if f"{value:e}"[0] in "25" else "")
    axes.legend()
    return html.section(
        "Useful range",
        f"{range_text(model.mesh, camera)}. Where it overfills the frame it needs a prior or a running track. A long "
        "target seen end-on is smaller, and is lost sooner. Give your camera with --camera, --focal-px or --fov-deg.",
        html.plot(figure, "The target's longest side, seen square on."),
    )
