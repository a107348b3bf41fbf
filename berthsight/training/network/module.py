"""The table of layers as a PyTorch module, from ResNet's weights and to a model's arrays."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.utils.fusion import fuse_conv_bn_eval

from berthsight.models.network import BACKGROUND, CONVOLUTIONS, INPUT, LAYERS, Layer, Operation
from berthsight.numerics.arrays import Array

# These find edges and textures as well from ImageNet as they could learn to here, and are a third of the work.
_KEPT_AS_PRETRAINED = ("conv1", "layer1")
_PRETRAINED = (*_KEPT_AS_PRETRAINED, "layer2", "layer3")
# The output layer starts as waves through the body, of this height and over this many octaves.
_WAVE_HEIGHT, _OCTAVES = 0.15, 2


def is_pretrained(layer: Layer) -> bool:
    return layer.name.startswith(_PRETRAINED)


class RegionNetwork(nn.Module):
    """`width` is the share of each hidden layer's channels. Pretrained weights need all of them."""

    def __init__(self, width: float = 1.0, resnet: Mapping[str, Tensor] | None = None) -> None:
        super().__init__()
        self.convolutions, self.norms = nn.ModuleList(), nn.ModuleList()
        channels = {INPUT: 1}
        for layer in LAYERS:
            if layer.operation is not Operation.CONVOLVE:
                channels[layer.name] = channels[layer.source]
                continue
            last = layer is LAYERS[-1]
            out = channels[layer.name] = layer.channels if last else round(width * layer.channels)
            shape = (channels[layer.source], out, layer.size, layer.stride, layer.size // 2)
            self.convolutions.append(nn.Conv2d(*shape, bias=last))
            self.norms.append(nn.Identity() if last else nn.BatchNorm2d(out))
        if resnet is not None:
            self._start_from(resnet)
        self.to(memory_format=torch.channels_last)

    def forward(self, crops: Tensor) -> Tensor:
        """From (n, 1, 128, 128) crops to (n, classes, 16, 16) logits."""
        values, weights = {INPUT: crops}, zip(self.convolutions, self.norms, strict=True)
        for layer in LAYERS:
            value = values[layer.source]
            if layer.operation is Operation.POOL:
                value = functional.max_pool2d(value, 3, 2, 1)
            elif layer.operation is Operation.DOUBLE:
                value = functional.interpolate(value, scale_factor=2.0)
            else:
                convolution, norm = next(weights)
                value = norm(convolution(value))
                value = value.add_(values[layer.skip]) if layer.skip else value
                value = value.relu_() if layer.rectified else value
            values[layer.name] = value
        return value

    @torch.no_grad()
    def start_output_from(self, centres_m: Array) -> None:
        """Give neighbouring regions like weights, so that what is learnt of one is learnt of the others."""
        output = self.convolutions[-1]
        assert isinstance(output, nn.Conv2d) and output.bias is not None
        places = torch.from_numpy((centres_m - centres_m.mean(axis=0)) / math.sqrt(centres_m.var(axis=0).sum())).float()
        waves = torch.randn(3, output.in_channels) * torch.logspace(0, _OCTAVES, output.in_channels, base=2)
        weights = _WAVE_HEIGHT * torch.cos(places @ waves + math.tau * torch.rand(output.in_channels))
        output.weight[1:, :, 0, 0] = weights - weights.mean(1, keepdim=True)
        # Most cells show no target.
        output.bias[BACKGROUND] = math.log(2 * len(places))

    def arrays(self) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        """`Network.kernels` and `Network.biases`."""
        self.eval()
        folded = [_folded(*pair) for pair in zip(self.convolutions, self.norms, strict=True)]
        kernels = tuple(each.weight.detach().contiguous().half().numpy() for each in folded)
        return kernels, tuple(torch.as_tensor(each.bias).detach().numpy().copy() for each in folded)

    def _start_from(self, resnet: Mapping[str, Tensor]) -> None:
        for index, layer in enumerate(CONVOLUTIONS):
            if not is_pretrained(layer):
                continue
            convolution, norm, kernel = self.convolutions[index], self.norms[index], resnet[f"{layer.name}.weight"]
            # A grey pixel is the same in all three colours.
            convolution.load_state_dict({"weight": kernel.sum(1, keepdim=True) if layer.source == INPUT else kernel})
            prefix = layer.name.replace("conv", "bn").replace("downsample.0", "downsample.1")
            norm.load_state_dict({key: resnet[f"{prefix}.{key}"] for key in norm.state_dict() if "batches" not in key})
            if layer.name.startswith(_KEPT_AS_PRETRAINED):
                self.convolutions[index] = _folded(convolution.eval(), norm.eval()).requires_grad_(False)
                self.norms[index] = nn.Identity()


def _folded(convolution: nn.Module, norm: nn.Module) -> nn.Conv2d:
    assert isinstance(convolution, nn.Conv2d)
    return fuse_conv_bn_eval(convolution, norm) if isinstance(norm, nn.BatchNorm2d) else convolution
