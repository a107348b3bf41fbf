"""Stills and tracks through hot pixels, and from wide frames whose scene is a narrow band.

BERTHSIGHT_DATA=... python benchmarks/sensor_faults.py MODELS
"""

from functools import partial

import cv2
import numpy as np
from reference import errors, frames, model, parser, rendered

from berthsight import Frame, Narrowing, Pipeline, grey_frame
from berthsight.vision.estimator import Estimator

SETS = (("hubble", "shadow"), ("sentinel6", "shadow"), ("landsat8", "tumble-earth"), ("hubble", "approach"))


def hot(spot: list[list[float]], count: int, image: np.ndarray, _: int) -> np.ndarray:
    random, charge = np.random.default_rng(0), np.zeros(image.shape, np.float32)
    charge.flat[random.integers(0, image.size, count)] = random.uniform(120, 255, count)
    return np.minimum(image + cv2.filter2D(charge, -1, np.float32(spot)), 255).astype(np.uint8)


def thermal(image: np.ndarray, index: int) -> np.ndarray:
    return (8000 + 1.5 * image + np.random.default_rng(index).normal(0, 2, image.shape)).astype(np.uint16)


def stuck(image: np.ndarray, _: int) -> np.ndarray:
    wide = 5 * image.astype(np.uint16)
    wide[100, 100] = 65535
    return wide


FAULTS = {
    "none": lambda image, _: image,
    "3,000 hot pixels": partial(hot, [[1]], 3000),
    "1,000 hot spots of 2x2": partial(hot, [[1, 1], [1, 1]], 1000),
    "a thermal band": thermal,
    "dim, one stuck pixel": stuck,
}


def main() -> None:
    options = parser(__doc__).parse_args()
    print(f"{'':50}{'correct':>9}{'false valid':>13}")
    for craft, name in SETS:
        target, (camera, images, truths, labels) = model(options.models, craft), frames(rendered(craft, name))
        for kind, fault in FAULTS.items():
            estimator, pipeline, narrowing = Estimator(target, camera), Pipeline(target, camera), Narrowing()
            correct = false_valid = 0
            for index, (image, truth, label) in enumerate(zip(images, truths, labels, strict=True)):
                if name == "shadow":
                    found = estimator.estimate(grey_frame(fault(image, index)))
                else:
                    frame = Frame(grey_frame(fault(image, index), narrowing=narrowing), label["time_s"])
                    found = pipeline.process(frame).measurement
                if found.valid:
                    degrees, share = errors(found.pose, truth)
                    correct += degrees <= 5 and share <= 0.05
                    false_valid += degrees > 10 or share > 0.1
            print(f"{f'{craft} {name}, {kind}':50}{f'{correct}/{len(images)}':>9}{false_valid:13}", flush=True)


if __name__ == "__main__":
    main()
