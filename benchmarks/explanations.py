"""How often `estimate --explain` names the cause, on frames that are spoilt in known ways.

    BERTHSIGHT_DATA=... python benchmarks/explanations.py MODELS [--craft NAME ...] [--first 10] [--frames 3]

Each of some frames of a craft's `lit` set is spoilt more and more, until it is refused. Only the first remedy counts.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import cv2
import numpy as np
from reference import CRAFT, data, frames, model, parser, rendered

from berthsight import Camera, Measurement, Pose, TargetModel
from berthsight.evaluation.explanation.explain import explained
from berthsight.geometry.hinges import Leaf
from berthsight.geometry.mesh import Mesh
from berthsight.models.appendages import fixed_appendages
from berthsight.rendering.synthetic_camera import Light, Scene, SyntheticCamera
from berthsight.vision.estimator import Estimator

WINGED = ("hubble", "landsat8")


@dataclass(frozen=True)
class Shot:
    target: TargetModel
    camera: Camera
    image: np.ndarray
    pose: Pose
    random: np.random.Generator

    @property
    def middle_px(self) -> np.ndarray:
        return self.camera.project(self.pose.apply(self.target.mesh.centre))[0]

    def showing(self, pixels: np.ndarray, noise: float = 0.0) -> "Shot":
        return replace(self, image=np.clip(self.random.normal(pixels, noise), 0, 255).round().astype(np.uint8))

    def of(self, mesh: Mesh) -> "Shot":
        return self.showing(SyntheticCamera(mesh, self.camera).render(self.pose, Scene(Light(fill=0.08)), 0))

    def warped(self, factor: float, shift_px: np.ndarray) -> np.ndarray:
        smooth = cv2.GaussianBlur(self.image, (0, 0), 0.4 / factor)
        move = np.column_stack((factor * np.eye(2), (1 - factor) * self.middle_px + shift_px))
        return cv2.warpAffine(smooth, move, self.image.shape[::-1], borderValue=float(np.median(self.image)))


def wrong_focal_length(shot: Shot, factor: float) -> Shot:
    return replace(shot, camera=replace(shot.camera, fx=factor * shot.camera.fx, fy=factor * shot.camera.fy))


def strut(shot: Shot, width_px: int) -> Shot:
    way = 900 * np.array([np.cos(angle := shot.random.uniform(0, np.pi)), np.sin(angle)])
    ends = (tuple((shot.middle_px + sign * way).astype(int).tolist()) for sign in (1, -1))
    cover = cv2.line(np.zeros_like(shot.image), *ends, 255, width_px, cv2.LINE_AA) / 255
    shade = shot.random.uniform(60, 170) + np.arange(shot.camera.width) / 16 + shot.random.normal(0, 2, cover.shape)
    return shot.showing(cover * shade + (1 - cover) * shot.image)


def turned_wings(shot: Shot, degrees: float) -> Shot:
    mesh, vertices = shot.target.mesh, shot.target.mesh.vertices.copy()
    parts = shot.target.derived(fixed_appendages)
    for part in parts:
        own, axis = part.holds(mesh.vertices), part.axes[0] * np.sign(part.axes[0] @ parts[0].axes[0])
        vertices[own] = Leaf(axis, part.middle_m, np.empty(0)).turn(np.radians(degrees)).apply(mesh.vertices[own])
    return shot.of(replace(mesh, vertices=vertices))


def bent_craft(shot: Shot, radii: float) -> Shot:
    mesh = shot.target.mesh
    waves = np.sin(mesh.vertices @ shot.random.normal(0, 4 / mesh.radius, (3, 8)) + shot.random.uniform(0, 7, 8))
    return shot.of(
        replace(mesh, vertices=mesh.vertices + waves @ shot.random.normal(0, radii * mesh.radius / 2, (8, 3)))
    )


def busy_ground(shot: Shot, contrast: float) -> Shot:
    """The target is veiled too, as by stray light."""
    pictures = sorted((data() / "earth").glob("ISS*.jpg"))
    ground = cv2.resize(
        cv2.imread(str(shot.random.choice(pictures)), 0), shot.image.shape[::-1], None, 0, 0, cv2.INTER_AREA
    )
    ground = 110 + contrast * (ground - cv2.GaussianBlur(ground, (0, 0), 25).astype(float))
    craft = cv2.morphologyEx(np.uint8(shot.image > 20), cv2.MORPH_CLOSE, np.ones((5, 5)))
    return shot.showing(np.where(craft, 0.5 * shot.image + 0.35 * ground, ground), 1)


def cut_off(shot: Shot, past_px: float) -> Shot:
    axis, side = shot.random.integers(2, size=2)
    shift = np.zeros(2)
    shift[axis] = side * shot.image.shape[1 - axis] - shot.middle_px[axis] + (2 * side - 1) * past_px
    return shot.showing(shot.warped(1, shift), 1)


# The remedy that is right, how a frame is spoilt, and the amounts that are tried in turn.
WAYS: dict[str, tuple[str, Callable[..., Shot], tuple[float, ...]]] = {
    "a focal length too short": ("focal_length", wrong_focal_length, (0.5, 0.35, 0.25)),
    "a strut in front": ("mask", strut, (30, 60, 90)),
    "wings turned": ("hinge", turned_wings, (30, 50, 80)),
    "a craft unlike its mesh": ("tolerance", bent_craft, (0.015, 0.03, 0.045)),
    "a busy ground": ("network", busy_ground, (1.5, 3, 5)),
    "too far away": ("size", lambda shot, factor: shot.showing(shot.warped(factor, np.zeros(2)), 1), (0.2, 0.12)),
    "half out of the frame": ("field_of_view", cut_off, (-15, 15)),
    "out of focus": ("blur", lambda shot, px: shot.showing(cv2.GaussianBlur(shot.image, (0, 0), px), 1), (3, 6, 10)),
    "underexposed": ("exposure", lambda shot, gain: shot.showing(gain * shot.image, 1), (0.08, 0.04, 0.02)),
    "noisy": ("noise", lambda shot, levels: shot.showing(shot.image, levels), (25, 50, 90)),
}


def refused(options) -> Iterator[tuple[str, Shot, Measurement]]:
    for craft in options.craft:
        target, (camera, images, poses, _) = model(options.models, craft), frames(rendered(craft, "lit"))
        for index in range(options.first, options.first + options.frames):
            if not Estimator(target, camera).estimate(images[index]).valid:
                continue
            for way, (_, spoil, amounts) in WAYS.items():
                for amount in amounts if spoil is not turned_wings or craft in WINGED else ():
                    shot = spoil(
                        Shot(target, camera, images[index], poses[index], np.random.default_rng(index)), amount
                    )
                    if not (found := Estimator(target, shot.camera).estimate(shot.image)).valid:
                        yield way, shot, found
                        break


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--craft", nargs="+", default=CRAFT)
    arguments.add_argument("--first", type=int, default=10, help="the remedies were designed on frames before 10")
    arguments.add_argument("--frames", type=int, default=3, help="of each craft")
    named: dict[str, Counter[str]] = {way: Counter() for way in WAYS}
    for way, shot, found in refused(arguments.parse_args()):
        named[way][explained(Estimator(shot.target, shot.camera), shot.image, found).remedies[0].kind] += 1
    for way, counts in named.items():
        right = counts.pop(WAYS[way][0], 0)
        print(f"{way:26}{right} of {right + counts.total():<4}{dict(counts) or ''}")


if __name__ == "__main__":
    main()
