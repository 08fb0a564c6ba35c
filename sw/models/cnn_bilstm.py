"""The hybrid CNN-RNN of Acharya and Basu, and narrow forms of its two baselines."""

from itertools import pairwise

import torch
from torch import Tensor, nn

from sw.models.blocks import conv, global_average
from sw.models.network import Network, Shape


class CnnBiLstm(nn.Module):
    def __init__(self, network: Network, shape: Shape) -> None:
        super().__init__()
        channels, bands, _ = shape
        sizes = [channels, network.width, 2 * network.width, 2 * network.width]
        self.convolutions = nn.Sequential(
            nn.BatchNorm2d(channels),
            *(nn.Sequential(conv(*pair, 3), nn.MaxPool2d(2)) for pair in pairwise(sizes)),
        )
        self.lstm = nn.LSTM(sizes[-1] * (bands // 8), 2 * network.width, bidirectional=True)

    def forward(self, features: Tensor) -> Tensor:
        steps = self.convolutions(features).permute(3, 0, 2, 1).flatten(2)
        forwards, backwards = self.lstm(steps)[1][0]
        return torch.cat([forwards, backwards], 1)


def vgg(network: Network, shape: Shape) -> nn.Module:
    """VGG-16's thirteen convolutions. A width of 64 gives their standard sizes."""
    layers, inputs = [], shape[0]
    for multiple, repeats in ((1, 2), (2, 2), (4, 3), (8, 3), (8, 3)):
        for _ in range(repeats):
            layers.append(conv(inputs, multiple * network.width, 3))
            inputs = multiple * network.width
        layers.append(nn.MaxPool2d(2))
    return nn.Sequential(*layers, nn.Flatten())


def mobilenet(network: Network, shape: Shape) -> nn.Module:
    """MobileNet V1. A width of 32 is the standard network."""
    layers = [conv(shape[0], network.width, 3, stride=2)]
    multiples = (1, 2, 4, 4, 8, 8, 16, 16, 16, 16, 16, 16, 32, 32)
    for inputs, outputs in pairwise(network.width * multiple for multiple in multiples):
        stride = 2 if outputs > inputs > network.width else 1
        layers += [conv(inputs, inputs, 3, stride=stride, groups=inputs), conv(inputs, outputs, 1)]
    return nn.Sequential(*layers, global_average())
