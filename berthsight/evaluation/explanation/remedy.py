"""Something to try on a frame that was refused."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Remedy:
    kind: str
    """"size", "exposure", "noise", "blur", "mask", "field_of_view", "focal_length", "flipped", "hinge", "tolerance",
    "network", "sequence", "method", "hints" or "model"."""
    message: str
    value: float | None = None
    """For "size" and "blur", pixels; for "exposure" and "noise", grey levels; for "focal_length", the pixels that
    fit; for "hinge", the part's turn in degrees; for "tolerance", metres."""
