"""Downhill simplex through the cloud of measured positions."""

from enum import StrEnum


class Shape(StrEnum):
    LINE = "line"
    CIRCLE = "circle"
    SPIRAL = "spiral"
