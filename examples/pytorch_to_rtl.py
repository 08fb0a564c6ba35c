"""Your own PyTorch model to verified RTL. It needs the extra `train`.

Usage: python examples/pytorch_to_rtl.py [FOLDER]
"""

import sys

import torch
from torch import nn

import lungforge

# Stand-ins for your trained model and a few dozen of its real inputs.
torch.manual_seed(0)
model = nn.Sequential(
    nn.Conv2d(1, 8, 3, padding=1),
    nn.BatchNorm2d(8),
    nn.ReLU(),
    nn.MaxPool2d(2),
    nn.Flatten(),
    nn.Linear(8 * 8 * 12, 4),
).eval()
spectrograms = torch.randn(32, 1, 16, 24)

folder = sys.argv[1] if len(sys.argv) > 1 else "build/my-model"
accelerator = lungforge.build(
    model, folder, example=spectrograms[:1], calib=spectrograms, pe=2, lanes=2, pixels=1
)

verification = accelerator.verify(spectrograms[:4])
print(f"bit-exact on {verification.inputs} inputs, in {verification.cycles:,} cycles each")

from_rtl = accelerator.run(spectrograms[:4], on="rtl")["output"]
from_pytorch = model(spectrograms[:4]).detach().numpy()
print(f"largest difference from PyTorch: {abs(from_rtl - from_pytorch).max():.4f}")
print(f"report: {accelerator.folder / 'report.html'}")
