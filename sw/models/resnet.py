"""ResNet-18, as Hu et al. use it. A width of 64 is the standard network."""

from torch import nn

from sw.models.blocks import Residual, conv, global_average
from sw.models.network import Network, Shape


def resnet18(network: Network, shape: Shape) -> nn.Module:
    inputs = network.width
    layers = [conv(shape[0], inputs, 7, stride=2), nn.MaxPool2d(3, 2, 1)]
    for multiple in (1, 1, 2, 2, 4, 4, 8, 8):
        outputs = multiple * network.width
        stride = outputs // inputs
        body = nn.Sequential(
            conv(inputs, outputs, 3, stride=stride), conv(outputs, outputs, 3, relu=False)
        )
        shortcut = conv(inputs, outputs, 1, stride=stride, relu=False) if stride > 1 else None
        layers.append(Residual(body, shortcut))
        inputs = outputs
    return nn.Sequential(*layers, global_average())
