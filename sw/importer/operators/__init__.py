"""One function for each ONNX operator, found through `OPERATORS`."""

from sw.importer.operators import (
    activations,
    arithmetic,
    convolution,
    dense,
    final,
    movement,
    pooling,
    quantized,
    recurrent,
    shapes,
)
from sw.importer.operators.registry import OPERATORS

__all__ = [
    "OPERATORS",
    "activations",
    "arithmetic",
    "convolution",
    "dense",
    "final",
    "movement",
    "pooling",
    "quantized",
    "recurrent",
    "shapes",
]
