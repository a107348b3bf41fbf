"""The region network: its layers, which are fixed here, and its trained weights, which a model stores.

For each cell of a grid over a square crop, it gives a distribution over the background and the regions of the surface.
"""

from dataclasses import dataclass
from enum import Enum, auto

from berthsight.models.confidence import Calibration
from berthsight.numerics.arrays import Array

CROP_PX, GRID, REGIONS = 128, 16, 255
BACKGROUND = 0
"""Class `1 + i` is region `i`."""
INPUT = "crop"


class Operation(Enum):
    CONVOLVE = auto()
    POOL = auto()
    """The maximum of 3x3, at every second pixel."""
    DOUBLE = auto()
    """Each pixel becomes 2x2."""


@dataclass(frozen=True)
class Layer:
    name: str
    source: str
    operation: Operation = Operation.CONVOLVE
    channels: int = 0
    """At full width. A stored network may be narrower."""
    size: int = 3
    stride: int = 1
    skip: str | None = None
    """The layer that is added to this one, before it is rectified."""
    rectified: bool = True


def _block(name: str, source: str, channels: int, stride: int = 1) -> list[Layer]:
    """A residual block, under the names that ResNet's published weights have."""
    first = Layer(f"{name}.conv1", source, channels=channels, stride=stride)
    if stride == 1:
        return [first, Layer(f"{name}.conv2", first.name, channels=channels, skip=source)]
    short = Layer(f"{name}.downsample.0", source, channels=channels, size=1, stride=stride, rectified=False)
    return [first, short, Layer(f"{name}.conv2", first.name, channels=channels, skip=short.name)]


# ResNet-18 to its third stage; then a stage at 4x4, which sees the whole crop, and the way back up to 16x16. Stored
# weights belong to this table, so a change to it is a change of the model's format.
LAYERS = (
    Layer("conv1", INPUT, channels=64, size=7, stride=2),
    Layer("pool", "conv1", Operation.POOL),
    *_block("layer1.0", "pool", 64),
    *_block("layer1.1", "layer1.0.conv2", 64),
    *_block("layer2.0", "layer1.1.conv2", 128, 2),
    *_block("layer2.1", "layer2.0.conv2", 128),
    *_block("layer3.0", "layer2.1.conv2", 256, 2),
    *_block("layer3.1", "layer3.0.conv2", 256),
    Layer("whole", "layer3.1.conv2", channels=192, stride=2),
    *_block("context", "whole", 192),
    Layer("context.doubled", "context.conv2", Operation.DOUBLE),
    Layer("middle", "layer3.1.conv2", channels=192, size=1, skip="context.doubled"),
    Layer("mixed", "middle", channels=128),
    Layer("mixed.doubled", "mixed", Operation.DOUBLE),
    Layer("fine", "layer2.1.conv2", channels=128, size=1, skip="mixed.doubled"),
    Layer("features", "fine", channels=128),
    Layer("logits", "features", channels=1 + REGIONS, size=1, rectified=False),
)
CONVOLUTIONS = tuple(layer for layer in LAYERS if layer.operation is Operation.CONVOLVE)


@dataclass(frozen=True, eq=False)
class Network:
    kernels: tuple[Array, ...]
    """(out, in, size, size) float16 for each of `CONVOLUTIONS`, with batch normalisation folded in."""
    biases: tuple[Array, ...]
    """(out,) float32."""
    region_centres_m: Array
    """(REGIONS, 3) in the body frame. A point belongs to the region whose centre is nearest."""
    crops: int
    """How many it learnt from."""
    accuracy: float
    """The share of unseen crops from which it alone gave the pose to within 20 degrees."""
    unaided: Calibration
    """The model's weights for when the network is not asked."""
