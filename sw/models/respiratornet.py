"""RespiratorNet (Rashid et al.): 1-D convolutions on raw audio. The layer sizes are our choice."""

from torch import nn

from sw.models.network import Network, Shape


def small(network: Network, shape: Shape) -> nn.Module:
    """Strided from the first layer, so that it trains on a CPU and its maps fit on chip."""
    width = network.width
    return nn.Sequential(
        *_conv(shape[0], width, 32, stride=8),
        *_conv(width, width, 8, stride=4, pool=4),
        *_conv(width, 2 * width, 5, pool=3),
        *_conv(2 * width, width, 3, pool=4),
        nn.Flatten(),
    )


def full_size(network: Network, shape: Shape) -> nn.Module:
    """The benchmark shape, for 220,500 samples."""
    return nn.Sequential(
        *_conv(shape[0], 40, 8),
        *_conv(40, 40, 8, pool=160),
        *_conv(40, 48, 8, pool=4),
        *_conv(48, 48, 5, pool=4),
        *_conv(48, 16, 5, pool=4),
        nn.Flatten(),
    )


def _conv(
    inputs: int, outputs: int, kernel: int, stride: int = 1, pool: int = 0
) -> list[nn.Module]:
    layers = [nn.Conv1d(inputs, outputs, kernel, stride, bias=False), nn.BatchNorm1d(outputs)]
    return [*layers, nn.ReLU(inplace=True), *([nn.MaxPool1d(pool)] if pool else [])]
