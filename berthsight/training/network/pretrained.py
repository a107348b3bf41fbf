"""The ImageNet weights that the network starts from."""

import logging
from pathlib import Path

from safetensors import SafetensorError
from safetensors.torch import load_file
from torch import Tensor

from berthsight.errors import InputError
from berthsight.training.network.hub import fetch
from berthsight.training.network.module import RegionNetwork

RESNET = "timm/resnet18.a1_in1k"

_log = logging.getLogger(__name__)


def resnet_weights(file: Path | None) -> dict[str, Tensor] | None:
    """From the user's file, or else by name from Hugging Face. None, with a warning, if that cannot be reached."""
    if file is None:
        try:
            file = fetch(RESNET, "model.safetensors")
        except ConnectionError as error:
            _log.warning(
                "%s cannot be had from Hugging Face (%s), so the network starts from nothing and will be much weaker; "
                "give its model.safetensors with --pretrained",
                RESNET,
                error,
            )
            return None
    wanted = f"give the model.safetensors of {RESNET}"
    try:
        weights = load_file(file)
    except (OSError, SafetensorError) as error:
        raise InputError(f"cannot read the pretrained weights {file}: {error}; {wanted}") from error
    try:
        RegionNetwork(resnet=weights)
    except (KeyError, RuntimeError, IndexError) as error:
        raise InputError(f"{file} does not hold a ResNet-18's weights; {wanted}") from error
    if not all(each.isfinite().all() for each in weights.values()):
        raise InputError(f"the pretrained weights {file} hold a NaN or an infinity; {wanted}")
    return weights
