"""AsTFSONN (Roy and Satija): three self-operational layers. The pooling is our choice."""

from itertools import pairwise

import torch
from torch import Tensor, nn

from sw.models.blocks import conv
from sw.models.network import Network, Shape


class SelfOperational(nn.Module):
    """The sum of convolutions of x, x^2 ... x^order, written as one over their concatenation."""

    def __init__(self, inputs: int, outputs: int, order: int) -> None:
        super().__init__()
        self.order = order
        self.conv = conv(inputs * order, outputs, 3, relu=False)

    def forward(self, x: Tensor) -> Tensor:
        powers = [x**power for power in range(2, self.order + 1)]
        return self.conv(torch.cat([x, *powers], 1) if powers else x)


def encoder(network: Network, shape: Shape) -> nn.Module:
    sizes = [shape[0], network.width, 2 * network.width, 2 * network.width]
    layers: list[nn.Module] = []
    for pair in pairwise(sizes):
        # Tanh keeps the powers bounded. It rises, so pooling first gives the same for less work.
        layers += [nn.Tanh(), SelfOperational(*pair, network.order), nn.MaxPool2d(2)]
    return nn.Sequential(*layers, nn.Tanh(), nn.Flatten())
