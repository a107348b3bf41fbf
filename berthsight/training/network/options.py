"""What a user may say of the network's training."""

import importlib.util
import logging
from dataclasses import dataclass
from pathlib import Path

import cv2

from berthsight.datasets.images import list_images, read_image
from berthsight.errors import InputError
from berthsight.files import require_writable
from berthsight.numerics.arrays import Array

DEFAULT_CROPS = 96_000
_MOST_CROPS = 10**9
# These keep a user's backgrounds within a gigabyte.
_MOST_PICTURES, _LONGEST_PICTURE_PX = 300, 800
_EXTRA = ("torch", "safetensors", "huggingface_hub")

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class NetworkOptions:
    crops: int = DEFAULT_CROPS
    backgrounds: tuple[Array, ...] = ()
    """Grey uint8 pictures that do not show the target."""
    pretrained: Path | None = None
    """ResNet-18's weights. Without a file they are fetched by name."""
    checkpoint: Path | None = None
    width: float = 1.0
    """The share of each layer's channels. A narrower network starts from nothing, and serves only for tests."""

    def __post_init__(self) -> None:
        if not (isinstance(self.crops, int) and 1 <= self.crops <= _MOST_CROPS):
            raise InputError(f"the network cannot learn from {self.crops!r} crops; the default is {DEFAULT_CROPS:,}")


def checked_options(
    network: bool, crops: int | None, backgrounds: Path | None, pretrained: Path | None, checkpoint: Path | None
) -> NetworkOptions | None:
    """What a command or a call asks for, with all that could refuse it checked before any training starts."""
    if not network:
        given = {"crops": crops, "backgrounds": backgrounds, "pretrained": pretrained, "checkpoint": checkpoint}
        for name, value in given.items():
            if value is not None:
                raise InputError(f"{name} is a setting of the network; ask for one with --network, or network=True")
        return None
    if missing := [name for name in _EXTRA if importlib.util.find_spec(name) is None]:
        raise InputError(f"training a network needs {' and '.join(missing)}; run: pip install 'berthsight[network]'")
    if pretrained is not None and not pretrained.is_file():
        raise InputError(f"the pretrained weights {pretrained} are not a file")
    if checkpoint is not None:
        require_writable(checkpoint)
    pictures = () if backgrounds is None else _pictures(backgrounds)
    return NetworkOptions(DEFAULT_CROPS if crops is None else crops, pictures, pretrained, checkpoint)


def _pictures(folder: Path) -> tuple[Array, ...]:
    paths = list_images(folder)
    if len(paths) > _MOST_PICTURES:
        _log.warning("%s holds %d pictures; %d of them, evenly spread, are used", folder, len(paths), _MOST_PICTURES)
        paths = [paths[index * len(paths) // _MOST_PICTURES] for index in range(_MOST_PICTURES)]
    pictures = []
    for picture in map(read_image, paths):
        shrink = min(1.0, _LONGEST_PICTURE_PX / max(picture.shape))
        size = [max(2, round(side * shrink)) for side in picture.shape[::-1]]
        pictures.append(cv2.resize(picture, size, interpolation=cv2.INTER_AREA))
    return tuple(pictures)
