"""Element-wise layers with few channels, such as those on a spectrogram, would idle most engines.

Neighbouring positions are neighbours in memory too, so several can pass as the channels of one.
"""

from dataclasses import replace

import numpy as np

from codegen.schedule.stages import Stage
from sw.graph import Shape, Window, integer, structure
from sw.graph.integer import IntegerGraph, Scaling

_FEW_CHANNELS, _ENOUGH_CHANNELS = 16, 64


def widen(graph: IntegerGraph, stage: Stage) -> tuple[IntegerGraph, Stage] | None:
    """The same stage over fewer, wider positions, or None if it is not such a layer."""
    head, tensors = stage.head, (*stage.head.inputs, stage.output)
    height, width, channels = shape = graph.shapes[stage.output]
    if stage.window != Window() or isinstance(head, structure.Concat) or stage.pool:
        return None
    if channels >= _FEW_CHANNELS or any(graph.shapes[name] != shape for name in tensors):
        return None
    merged = max(n for n in range(1, _ENOUGH_CHANNELS // channels + 1) if height * width % n == 0)
    if isinstance(head, integer.Conv):
        if head.groups != channels:
            return None
        multiplier, shift, bias = (
            np.tile(np.broadcast_to(x, channels), merged)
            for x in (head.scaling.multiplier, head.scaling.shift, head.bias)
        )
        weights, scaling = np.tile(head.weights, (merged, 1, 1, 1)), Scaling(multiplier, shift)
        head = replace(head, weights=weights, bias=bias, scaling=scaling, groups=len(weights))
    elif isinstance(head, integer.Rescaled) and np.size(head.scaling.multiplier) > 1:
        return None
    wide = Shape(1, height * width // merged, channels * merged)
    return (
        replace(graph, shapes=graph.shapes | dict.fromkeys(tensors, wide)),
        replace(stage, layers=(head, *stage.layers[1:])),
    )
