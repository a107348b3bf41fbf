"""Gradient descent on the region network, in a state that can be saved and taken up again."""

import logging
import pickle
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from berthsight.errors import InputError
from berthsight.files import replacing
from berthsight.models.network import CONVOLUTIONS, CROP_PX, GRID, REGIONS
from berthsight.numerics.arrays import Array
from berthsight.training.network.crops import LABELS_A_SIDE
from berthsight.training.network.module import RegionNetwork, is_pretrained
from berthsight.training.network.muon import Muon
from berthsight.vision.network.stretch import network_input

BATCH = 24
# Muon's rates for new layers and for pretrained ones, and Adam's for the output layer and the normalisations.
_NEW_RATE, _PRETRAINED_RATE, _ADAM_RATE = 0.04, 0.02, 0.006
# The rates rise over this many steps, and fall to nothing over this last share of the run.
_WARM_UP_STEPS, _COOLING_SHARE = 20, 0.7

_log = logging.getLogger(__name__)


def native_precision() -> torch.dtype:
    """bfloat16 only where the processor has it: emulated, it is far slower than float32."""
    has = torch.cpu.get_capabilities()
    return torch.bfloat16 if has.get("avx512_bf16") or has.get("amx_bf16") else torch.float32


class Learner:
    def __init__(
        self, centres_m: Array, steps: int, seed: int, resnet: Mapping[str, Tensor] | None, width: float
    ) -> None:
        self.steps, self.done, self._precision = steps, 0, native_precision()
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed % 2**63)
            self.module = RegionNetwork(width, resnet)
            self.module.start_output_from(centres_m)
        hidden = zip(CONVOLUTIONS[:-1], self.module.convolutions, strict=False)
        kernels = [
            {"params": [each.weight], "peak": _PRETRAINED_RATE if resnet and is_pretrained(layer) else _NEW_RATE}
            for layer, each in hidden
            if each.weight.requires_grad
        ]
        others = [*self.module.norms.parameters(), *self.module.convolutions[-1].parameters()]
        adam = torch.optim.Adam([{"params": others, "peak": _ADAM_RATE}], betas=(0.9, 0.98))
        self._optimisers = (Muon(kernels, self._precision), adam)
        self._stateful: list[torch.nn.Module | torch.optim.Optimizer] = [self.module, *self._optimisers]

    def step(self, crops: Array, classes: Array) -> float:
        """Learn from (n, 128, 128) crops and their (n, 64, 64) classes. Returns the cross-entropy before the step."""
        self.module.train().zero_grad()
        pixels = torch.from_numpy(network_input(crops)).contiguous(memory_format=torch.channels_last)
        with torch.autocast("cpu", torch.bfloat16, enabled=self._precision is torch.bfloat16):
            logits = self.module(pixels).permute(0, 2, 3, 1).reshape(-1, 1 + REGIONS)
        labels = classes.reshape(-1, GRID, LABELS_A_SIDE, GRID, LABELS_A_SIDE).swapaxes(2, 3).reshape(len(logits), -1)
        losses = -logits.log_softmax(1, dtype=torch.float32).gather(1, torch.from_numpy(labels).long())
        # Nothing is asked of cells that the frame does not have.
        middles = np.s_[CROP_PX // GRID // 2 :: CROP_PX // GRID]
        loss = (losses * torch.from_numpy(crops[:, middles, middles] > 0).reshape(-1, 1)).mean()
        loss.backward()
        share = min((self.done + 1) / _WARM_UP_STEPS, 1.0, (1 - self.done / self.steps) / _COOLING_SHARE)
        for optimiser in self._optimisers:
            for group in optimiser.param_groups:
                group["lr"] = share * group["peak"]
            optimiser.step()
        self.done += 1
        return loss.item()

    def save(self, path: Path, run: str) -> None:
        """`run` names all that the result depends on."""
        states = [each.state_dict() for each in self._stateful]
        with replacing(path) as draft, draft.open("wb") as file:
            torch.save({"run": run, "done": self.done, "states": states}, file)

    def resume(self, path: Path, run: str) -> None:
        """Go on from a checkpoint, if there is one of this run."""
        if not path.exists():
            return
        try:
            saved = torch.load(path, weights_only=True)
            same = saved["run"] == run
        except (OSError, RuntimeError, EOFError, LookupError, TypeError, ValueError, pickle.UnpicklingError) as error:
            raise InputError(
                f"{path} is damaged, or is no checkpoint of a training; remove it to start again"
            ) from error
        if not same:
            raise InputError(
                f"{path} is the checkpoint of a training with another target, seed, length or pictures; "
                "repeat that command to finish it, or remove the file to start again"
            )
        for each, state in zip(self._stateful, saved["states"], strict=True):
            each.load_state_dict(state)
        self.done = saved["done"]
        _log.info("resuming from %s, after %s crops", path, f"{self.done * BATCH:,}")
