"""How far a track slips as Sentinel-6 tumbles through its end-on view, the hardest in the reference sets to hold.

    BERTHSIGHT_DATA=... python benchmarks/end_on.py MODELS

One run's result turns on which frames happen to be verified. So this starts from many frames, and runs both ways.
"""

import numpy as np
from obstructions import clock, probe
from reference import errors, frames, model, parser, rendered

from berthsight import Frame, Pipeline

ORDERS = [range(first, 90) for first in range(30, 48, 2)] + [range(first, 35, -1) for first in range(80, 98, 2)]
SPOILERS = (lambda image, _: image, lambda image, _: image // 3, clock, probe)


def main() -> None:
    target = model(parser(__doc__).parse_args().models, "sentinel6")
    camera, images, truths, _ = frames(rendered("sentinel6", "tumble"))
    degrees, count = [], 0
    for spoil in SPOILERS:
        spoilt = [spoil(image.copy(), index) for index, image in enumerate(images)]
        for order in ORDERS:
            pipeline, count = Pipeline(target, camera), count + len(order)
            for step, index in enumerate(order):
                found = pipeline.process(Frame(spoilt[index], step / 5)).measurement
                degrees += [errors(found.pose, truths[index])[0]] if found.valid else []
    print(
        f"{len(SPOILERS) * len(ORDERS)} runs: {len(degrees)}/{count} valid,"
        f" {(np.array(degrees) > 5).sum()} of them over 5 degrees off; the worst is {max(degrees):.1f}"
    )


if __name__ == "__main__":
    main()
