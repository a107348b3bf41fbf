"""One grey picture in each of the forms that cameras and tools save."""

import cv2
import numpy as np


def write_every_format(folder, grey):
    """Write `grey` in every lossless form, and return the paths."""
    wide, colour = grey.astype(np.uint16), np.dstack([grey] * 3)
    forms = {
        "grey.png": grey,
        "colour.PNG": colour,
        "alpha.png": np.dstack((colour, np.full_like(grey, 255))),
        "16 bit.png": wide * 257,
        "16 bit colour.png": np.dstack([wide * 257] * 3),
        "12 in 16.png": wide << 4,
        "12 in 16 colour.tif": np.dstack([wide << 4] * 3),
        "12 in 16 stretched.TIFF": np.rint(grey * (4095 / 255)).astype(np.uint16),
        "flottant é.tiff": (grey / 255).astype(np.float32),
        "grey.pgm": grey,
        "16 bit.pgm": wide << 8,
        "colour.Bmp": colour,
    }
    for name, pixels in forms.items():
        (folder / name).write_bytes(cv2.imencode("." + name.rpartition(".")[2].lower(), pixels)[1].tobytes())
    return [folder / name for name in forms]
