"""Shrink the demo's video to the README's moving picture.

make demo && .venv/bin/python docs/images/make_gif.py berthsight-demo/docking.mp4 docs/images/docking.gif
"""

import sys

import av
import cv2
import numpy as np
from PIL import Image

SIZE, EVERY, GREYS, COLOURS = (400, 300), 4, 13, 16
FRAME_MS, LAST_FRAME_MS = 150, 1500
# Noise would take most of the file, so it is blurred away. A pixel whose channels differ more is the overlay's.
NOISE_PX, NOISE_LEVELS, OVERLAY_LEVELS = 5, 40, 40


def main(video_path: str, gif_path: str) -> None:
    with av.open(video_path) as video:
        frames = [frame.to_ndarray(format="rgb24") for frame in video.decode(video=0)][::-EVERY][::-1]
    smooth = (cv2.bilateralFilter(frame, NOISE_PX, NOISE_LEVELS, NOISE_PX) for frame in frames)
    pixels = np.vstack([cv2.resize(frame, SIZE, interpolation=cv2.INTER_AREA) for frame in smooth])
    drawn = np.ptp(pixels, axis=2) > OVERLAY_LEVELS
    overlay = Image.fromarray(pixels[drawn][None]).quantize(COLOURS, Image.Quantize.MAXCOVERAGE)
    indices = np.rint(pixels.mean(axis=2) * (GREYS - 1) / 255).astype(np.uint8)
    indices[drawn] = GREYS + np.asarray(overlay)[0]
    strip = Image.fromarray(indices)
    strip.putpalette([*np.linspace(0, 255, GREYS, dtype=int).repeat(3).tolist(), *overlay.getpalette()])
    first, *rest = (strip.crop((0, top, SIZE[0], top + SIZE[1])) for top in range(0, strip.height, SIZE[1]))
    first.save(gif_path, save_all=True, append_images=rest, duration=[FRAME_MS] * len(rest) + [LAST_FRAME_MS], loop=0)


if __name__ == "__main__":
    main(*sys.argv[1:])
