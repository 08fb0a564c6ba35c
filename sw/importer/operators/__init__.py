"""One function for each ONNX operator, found through `OPERATORS`."""

from sw.importer.operators import (
    activations,
    arithmetic,
    dense,
    final,
    movement,
    quantized,
    recurrent,
    shapes,
    spatial,
)
from sw.importer.operators.registry import OPERATORS

__all__ = [
    "OPERATORS",
    "activations",
    "arithmetic",
    "dense",
    "final",
    "movement",
    "quantized",
    "recurrent",
    "shapes",
    "spatial",
]
