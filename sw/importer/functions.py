"""Merging the layers that together compute a function of one value into one table."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from sw.graph import Layer, real
from sw.importer.draft import Draft, Formula, Scale

_MOST_LAYERS = 64


def merge_function(draft: Draft, last: Layer) -> Layer | None:
    """The longest stretch that ends in `last` and follows from one tensor, as a `Function`."""
    if not _step(draft, last):
        return None
    stretch, best = [last], None
    sources = Counter(last.inputs)
    while True:
        if len(sources) == 1:
            best = next(iter(sources)), stretch[::-1]
        tensor = max(sources, key=lambda name: draft.places.get(name, -1))
        writer = draft.writer(tensor)
        # A tensor that others read too is only worked out again if that saves a second operand.
        shared = len(sources) == 1 and draft.reads[tensor] > sources[tensor]
        rounded = tensor in draft.grids
        if not writer or not _step(draft, writer) or shared or rounded:
            break
        if len(stretch) == _MOST_LAYERS:
            break
        del sources[tensor]
        sources.update(writer.inputs)
        stretch.append(writer)

    if best is None:
        return None
    source, layers = best
    if all(isinstance(layer, Scale | real.Clip) for layer in layers):
        return None
    if layers == [last] and isinstance(last, real.Function):
        return None
    return as_function(draft, source, layers)


def as_function(draft: Draft, source: str, layers: Sequence[Layer]) -> real.Function:
    steps, last = [(layer, step) for layer in layers if (step := _step(draft, layer))], layers[-1]
    function = partial(_run, source, steps)
    return real.Function(name=last.name, inputs=(source,), outputs=last.outputs, function=function)


def _step(draft: Draft, layer: Layer) -> Callable[..., np.ndarray] | None:
    """What `layer` does before its clamp, if it does the same to every element."""
    if any(draft.shapes[tensor] != draft.shapes[layer.output] for tensor in layer.inputs):
        return None
    match layer:
        case real.Function() | Formula():
            return layer.function
        case Scale(uniform=True):
            return lambda x: layer.gain.item() * x + layer.shift.item()
        case real.Clip():
            return np.asarray
        case real.Add():
            return lambda a, b: a + layer.gain * b
        case real.Multiply():
            return np.multiply
    return None


def _run(source: str, steps: Sequence[tuple[Layer, Callable]], x: np.ndarray) -> np.ndarray:
    values = {source: x}
    with np.errstate(all="ignore"):  # A Where computes both of its sides everywhere.
        for layer, step in steps:
            y = step(*(values[tensor] for tensor in layer.inputs))
            if isinstance(layer, real.Clamped):
                y = np.clip(y, layer.low, layer.high)
            values[layer.output] = y
    return y
