"""From a model's mesh to the network's weights: drawing crops and learning from them, in turns."""

import hashlib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields, is_dataclass
from functools import partial

import numpy as np
import torch
from joblib import cpu_count

from berthsight.models.model import TargetModel
from berthsight.numerics.arrays import Array
from berthsight.training.network.crops import CropMaker
from berthsight.training.network.learner import BATCH, Learner
from berthsight.training.network.options import NetworkOptions
from berthsight.training.network.pretrained import resnet_weights
from berthsight.training.steps import Progress

# Drawing the mesh costs more than the rest of a crop, so each drawing is used this often, turned and in new scenery.
_USES = 3
# Crops are made, shuffled and learnt from in rounds of this many steps. A checkpoint follows each.
_ROUND_STEPS = 100


def learn(
    model: TargetModel, maker: CropMaker, centres_m: Array, options: NetworkOptions, seed: int, progress: Progress
) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    """`Network.kernels` and `Network.biases`."""
    resnet = resnet_weights(options.pretrained) if options.width == 1 else None
    learner = Learner(centres_m, -(-options.crops // BATCH), seed, resnet, options.width)
    start = [] if resnet is None else [resnet[name].float().numpy() for name in sorted(resnet)]
    run = _digest(model.mesh, model.hinges, centres_m, start, options.backgrounds, seed, options.crops, options.width)
    if options.checkpoint:
        learner.resume(options.checkpoint, run)
    threads = torch.get_num_threads()
    torch.set_num_threads(cpu_count())
    try:
        with ThreadPoolExecutor(cpu_count()) as pool:
            while learner.done < learner.steps:
                progress("Network", learner.done * BATCH, learner.steps * BATCH)
                count = BATCH * min(_ROUND_STEPS, learner.steps - learner.done)
                drawn = pool.map(partial(_crops_of_a_drawing, maker, (seed, learner.done)), range(count // _USES))
                crops, classes = map(np.concatenate, zip(*drawn, strict=True))
                for batch in np.random.default_rng((seed, learner.done)).permutation(count).reshape(-1, BATCH):
                    learner.step(crops[batch], classes[batch])
                    progress("Network", learner.done * BATCH, learner.steps * BATCH)
                if options.checkpoint:
                    learner.save(options.checkpoint, run)
    finally:
        torch.set_num_threads(threads)
    return learner.module.arrays()


def _crops_of_a_drawing(maker: CropMaker, seeds: tuple[int, int], index: int) -> tuple[Array, Array]:
    rng = np.random.default_rng((*seeds, 1 + index))
    drawing = maker.drawing(rng)
    crops = [maker.crop(drawing, rng) for _ in range(_USES)]
    pixels = np.array([np.rot90(crop.pixels, turn) for turn, crop in enumerate(crops)])
    return pixels, np.array([np.rot90(crop.classes, turn) for turn, crop in enumerate(crops)])


def _digest(*parts: object) -> str:
    """Of arrays and plain values, and of every field of a dataclass, so that a new field cannot be forgotten."""
    digest = hashlib.sha256()
    for part in parts:
        if is_dataclass(part):
            part = [getattr(part, field.name) for field in fields(part)]
        if isinstance(part, list | tuple):
            digest.update(_digest(*part).encode())
        else:
            array = np.asarray(part if isinstance(part, np.ndarray) else str(part))
            digest.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    return digest.hexdigest()
