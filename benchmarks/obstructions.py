"""Tracking through things that are fixed in the picture, without and with a mask.

    BERTHSIGHT_DATA=... python benchmarks/obstructions.py MODELS [--radii 200 260 320]

Each of the reference `approach` and `tumble` sets is given a round dark surround, a probe and a strut, or a burnt-in
cross-hair and clock.
"""

from collections.abc import Callable
from functools import partial

import cv2
import numpy as np
from reference import CRAFT, errors, frames, model, parser, rendered

from berthsight import Frame, Pipeline

SHAPE = (480, 640)
Obstruction = Callable[[np.ndarray, int], np.ndarray]
"""Draws on a frame, given its number."""


def surround(radius_px: int, image: np.ndarray, _: int) -> np.ndarray:
    return image & cv2.circle(np.zeros(SHAPE, np.uint8), (320, 240), radius_px, 255, cv2.FILLED)


def probe(image: np.ndarray, _: int) -> np.ndarray:
    cv2.line(image, (330, 500), (315, 310), 140, 70, cv2.LINE_AA)
    cv2.line(image, (470, -10), (650, 120), 200, 36, cv2.LINE_AA)
    return cv2.ellipse(image, (315, 300), (42, 28), 0, 0, 360, 225, cv2.FILLED, cv2.LINE_AA)


def clock(image: np.ndarray, index: int) -> np.ndarray:
    cv2.drawMarker(image, (320, 240), 255, cv2.MARKER_CROSS, 640)
    return cv2.putText(image, f"T+{index / 5:07.1f}", (230, 440), cv2.FONT_HERSHEY_DUPLEX, 0.9, 255, 2)


def mask_for(obstruction: Obstruction, count: int) -> np.ndarray:
    """The pixels that it leaves alone in every frame."""
    return np.all([obstruction(np.full(SHAPE, 100, np.uint8), index) == 100 for index in range(count)], axis=0)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--radii", nargs="+", type=int, default=range(160, 321, 20), help="of the surround, pixels")
    options = arguments.parse_args()
    kinds = {f"surround {radius}": partial(surround, radius) for radius in options.radii}
    print(f"{'':36}{'no mask: correct':>17}{'false valid':>13}{'masked: correct':>17}{'false valid':>13}")
    for craft, name in ((craft, name) for craft in CRAFT for name in ("approach", "tumble")):
        if not rendered(craft, name).is_dir():
            continue
        target, (camera, images, truths, labels) = model(options.models, craft), frames(rendered(craft, name))
        for kind, obstruction in (kinds | {"probe": probe, "clock": clock}).items():
            line = f"{f'{craft} {name}, {kind}':36}"
            for lens in (camera, camera.masked(mask_for(obstruction, len(images)))):
                pipeline, correct, false_valid = Pipeline(target, lens), 0, 0
                for index, (image, truth, label) in enumerate(zip(images, truths, labels, strict=True)):
                    found = pipeline.process(Frame(obstruction(image.copy(), index), label["time_s"])).measurement
                    if found.valid:
                        degrees, share = errors(found.pose, truth)
                        correct += degrees <= 5 and share <= 0.05
                        false_valid += degrees > 10 or share > 0.1
                line += f"{f'{correct}/{len(images)}':>17}{false_valid:13}"
            print(line, flush=True)


if __name__ == "__main__":
    main()
