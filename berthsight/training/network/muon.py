"""Muon: momentum, with each layer's step made orthogonal. In a short run it learns several times as fast as Adam.

PyTorch's own takes only matrices, and works in bfloat16 even on a processor that must emulate it.
"""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

_MOMENTUM = 0.9
# Keller Jordan's quintic Newton-Schulz iteration, which brings singular values near to 1 in a few steps.
_QUINTIC, _ITERATIONS = (3.4445, -4.775, 2.0315), 4


class Muon(torch.optim.Optimizer):
    """For convolutions' kernels in channels-last order. `lr` is a step's size as a share of the kernel's first size."""

    def __init__(self, groups: Iterable[dict], precision: torch.dtype) -> None:
        super().__init__(groups, {})
        self._precision = precision
        for group in self.param_groups:
            for kernel in group["params"]:
                self.state[kernel] = {"momentum": torch.zeros_like(kernel), "size": kernel.detach().std()}

    @torch.no_grad()
    def step(self) -> None:
        for group in self.param_groups:
            for kernel in group["params"]:
                state = self.state[kernel]
                ahead = kernel.grad.lerp_(state["momentum"].lerp_(kernel.grad, 1 - _MOMENTUM), _MOMENTUM)
                step = _orthogonal(_matrix(ahead).to(self._precision))
                _matrix(kernel).sub_(step, alpha=group["lr"] * float(state["size"]) * math.sqrt(max(step.shape)))


def _matrix(kernel: Tensor) -> Tensor:
    return kernel.permute(0, 2, 3, 1).view(len(kernel), -1)


def _orthogonal(matrix: Tensor) -> Tensor:
    if matrix.shape[0] > matrix.shape[1]:
        return _orthogonal(matrix.T).T
    matrix, (a, b, c) = matrix / (matrix.norm() + 1e-9), _QUINTIC
    for _ in range(_ITERATIONS):
        gram = matrix @ matrix.T
        matrix = torch.addmm(matrix, torch.addmm(gram, gram, gram, beta=b, alpha=c), matrix, beta=a)
    return matrix
