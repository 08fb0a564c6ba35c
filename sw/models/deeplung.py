"""The CNNs of DeepLung's Table 2 (Ahmed et al.): 1-D on a vector, 2-D on its outer product.

Those for breaths have one convolution. Those for short windows have two, and 100 dense neurons.
"""

from torch import nn

from sw.models.network import Network, Shape


def encoder(network: Network, shape: Shape) -> nn.Module:
    conv, pool = (nn.Conv1d, nn.MaxPool1d) if len(shape) == 2 else (nn.Conv2d, nn.MaxPool2d)
    layers: list[nn.Module] = []
    for index in range(network.depth):
        layers += [conv(network.width if index else shape[0], network.width, 3), nn.ReLU()]
    return nn.Sequential(*layers, pool(2, stride=1), nn.Flatten())
