"""Our own encoder, behind the shipped SPRSound models.

Convolutions over frequency and time reduce a spectrogram to one vector every two frames, and
dilated ones along time give each the context of a breath. It takes any length, so one encoder
serves events and whole records.
"""

import torch
from torch import Tensor, nn

from sw.models.blocks import Residual, conv
from sw.models.network import Network, Shape


class LungNet(nn.Module):
    FRAMES_PER_STEP = 2

    def __init__(self, network: Network, shape: Shape) -> None:
        super().__init__()
        channels, bands, _ = shape
        width = network.width
        self.size = size = 4 * width
        self.steps = nn.Sequential(
            conv(channels, width, 3, stride=2),
            conv(width, 2 * width, 3, stride=(2, 1)),
            conv(2 * width, 2 * width, 3),
            conv(2 * width, 3 * width, 3, stride=(2, 1)),
            conv(3 * width, size, (-(-bands // 8), 1), padding=0),
            *(
                Residual(conv(size, size, (1, 3), relu=False, dilation=(1, gap), padding=(0, gap)))
                for gap in (2 ** (layer % 3) for layer in range(network.depth))
            ),
        )

    def forward(self, features: Tensor) -> Tensor:
        return self.pool(self.steps(features))

    @staticmethod
    def pool(steps: Tensor) -> Tensor:
        """The mean tells how long a sound lasts; the maximum, that it was there at all."""
        return torch.cat([steps.mean((2, 3)), steps.amax((2, 3))], 1)
