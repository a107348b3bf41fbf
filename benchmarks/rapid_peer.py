"""OpenCV's `rapid` tracker on frames that benchmarks/speed.py hands over. It runs in an environment of its own."""

import sys
import time

import cv2
import numpy as np

# Search lines and their half length in pixels, for each of its passes over a frame.
PASSES = ((100, 12), (100, 6), (100, 3))

given = np.load(sys.argv[1])
cv2.setNumThreads(1)
points, faces, matrix = given["vertices"].astype(np.float32), given["faces"], given["matrix"]
rotation, translation = cv2.Rodrigues(given["rotation"])[0], given["translation"].reshape(3, 1).copy()
tracker, rows = cv2.rapid.Rapid_create(points, faces), []
for image in given["images"]:
    started = time.perf_counter()
    for lines, length in PASSES:
        _, rotation, translation = tracker.compute(image, lines, length, matrix, rotation, translation)
    rows.append((*rotation.ravel(), *translation.ravel(), time.perf_counter() - started))
np.save(sys.argv[2], np.array(rows))
