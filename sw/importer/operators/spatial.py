"""Convolutions, pools and reductions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from sw.graph import Shape, Window, real, structure
from sw.importer import limits
from sw.importer.builder import Builder
from sw.importer.layout import Value
from sw.importer.limits import require
from sw.importer.operators.arithmetic import affine, negate
from sw.importer.operators.quantized import weight_scales
from sw.importer.operators.registry import Ints, axis_of, expect, ints, operator

# A larger pool is split in two, so that long signals can be tiled and sums stay narrow.
_MOST_TAPS = 4096


@dataclass(frozen=True)
class _Slide:
    """How a window moves along one axis."""

    inputs: int
    kernel: int = 1
    stride: int = 1
    dilation: int = 1
    before: int = 0
    after: int = 0
    ceil: bool = False

    @property
    def extent(self) -> int:
        return (self.kernel - 1) * self.dilation + 1

    @property
    def outputs(self) -> int:
        room = self.inputs + self.before + self.after - self.extent
        steps = -(-room // self.stride) if self.ceil else room // self.stride
        return steps + (not self.ceil or steps * self.stride < self.inputs + self.before)

    def taps(self, with_padding: bool) -> np.ndarray:
        """How many taps of each window fall on the input, or on it and its stated padding."""
        starts = np.arange(self.outputs) * self.stride - self.before
        ends = (-self.before, self.inputs + self.after) if with_padding else (0, self.inputs)
        first, last = (np.clip(-((starts - e) // self.dilation), 0, self.kernel) for e in ends)
        return last - first

    def padded_the_same(self, upper: bool, is_pool: bool) -> "_Slide":
        spare = (self.inputs - 1) % self.stride + 1 - self.extent
        require(
            (spare <= 0 and self.dilation == 1) if is_pool else spare <= 2,
            "with auto_pad=SAME and this stride or dilation, runtimes disagree on where the "
            "windows lie: state the pads",
        )
        total = max(0, -spare)
        before = total // 2 if upper else total - total // 2
        return replace(self, before=before, after=total - before, ceil=False)


def _slides(
    x: Value,
    kernel: Sequence[int],
    auto_pad: str,
    pads: Ints,
    strides: Ints,
    dilations: Ints,
    ceil_mode: int | None = None,
) -> list[_Slide]:
    """The one reading of ONNX's window attributes, as a slide down and a slide across."""
    rank, is_pool = x.ndim - 2, ceil_mode is not None
    require(rank in (1, 2), f"its input has the shape {x.shape}: use a 1-D or 2-D layer")
    require(
        rank == 1 or x.shape[0] == 1,
        f"it works on {x.shape[0]} images at once: export the model with a batch size of 1",
    )
    expect("auto_pad", auto_pad, "NOTSET", "VALID", "SAME_UPPER", "SAME_LOWER")
    pads = ints(pads) or [0] * 2 * rank
    steps = [ints(values) or [1] * rank for values in (kernel, strides, dilations)]
    require(
        all(len(values) == rank and min(values) > 0 for values in steps) and len(pads) == 2 * rank,
        f"its kernel_shape, strides, dilations or pads do not fit an input of shape {x.shape}",
    )
    require(min(pads) >= 0, f"pads={pads} is not supported: crop with a Slice")
    require(auto_pad == "NOTSET" or not any(pads), "it has both auto_pad and pads: keep one")
    axes = zip(x.shape[2:], *steps, pads[:rank], pads[rank:], strict=True)
    slides = [replace(_Slide(*axis), ceil=bool(ceil_mode)) for axis in axes]
    if auto_pad.startswith("SAME"):
        slides = [slide.padded_the_same(auto_pad == "SAME_UPPER", is_pool) for slide in slides]
    require(
        min(slide.outputs for slide in slides) > 0,
        f"its window is larger than its input, of shape {x.shape}: use a larger input",
    )
    padded = [max(s.inputs + s.before + s.after, s.extent, s.stride) for s in slides]
    limits.check_shape([*x.shape[:2], *padded], "its padded input")
    if rank == 1:
        return [_Slide(x.shape[0]), *slides]
    down, across = slides
    if across.inputs == across.outputs == across.kernel == 1 and not across.before:
        return [_Slide(1), down]  # A signal that was exported as an image of one column.
    return slides


def _window(slides: Sequence[_Slide]) -> Window:
    down, across = (
        (s.kernel, s.stride if s.outputs > 1 else 1, s.dilation if s.kernel > 1 else 1, s.before)
        for s in slides
    )
    return Window(*zip(down, across, strict=True))


def _channels_last(b: Builder, x: Value, slides: Sequence[_Slide]) -> str:
    shape = Shape(slides[0].inputs, slides[1].inputs, x.shape[1])
    return b.tensor(b.transpose(x, [0, *range(2, x.ndim), 1]), shape)


def _channels_first(b: Builder, tensor: str, x: Value, slides: Sequence[_Slide]) -> Value:
    """The result of sliding over `x`, in ONNX's order of axes."""
    height, width, channels = b.draft.shapes[tensor]
    turned = x.ndim == 4 and slides[1].inputs != x.shape[3]
    sizes = [width] if x.ndim == 3 else [width, height] if turned else [height, width]
    return b.restore(tensor, [x.shape[0], channels, *sizes], [0, *range(2, x.ndim), 1])


@operator("Conv")
def conv(
    b: Builder,
    x: Value,
    weights: np.ndarray,
    bias: np.ndarray | None = None,
    *,
    auto_pad: str = "NOTSET",
    dilations: Ints = (),
    group: int = 1,
    kernel_shape: Ints = (),
    pads: Ints = (),
    strides: Ints = (),
) -> Value:
    outputs, inputs, *kernel = weights.shape
    slides = down, across = _slides(x, kernel, auto_pad, pads, strides, dilations)
    bias = np.zeros(outputs) if bias is None else bias
    require(
        inputs * group == x.shape[1] and outputs and outputs % group == 0,
        f"its weights {weights.shape} in {group} groups do not fit an input of shape {x.shape}",
    )
    require(
        ints(kernel_shape) in ([], kernel) and bias.shape == (outputs,),
        f"its kernel_shape or its bias does not fit its weights, of shape {weights.shape}",
    )
    b.spend(down.outputs * across.outputs * weights.size, macs=True)
    weights = np.moveaxis(weights.reshape(outputs, inputs, down.kernel, across.kernel), 1, -1)
    tensor = b.emit(
        real.Conv,
        [_channels_last(b, x, slides)],
        Shape(down.outputs, across.outputs, outputs),
        weights=np.ascontiguousarray(weights, np.float32),
        bias=bias.astype(np.float64),
        window=_window(slides),
        groups=group,
        weight_scales=weight_scales(b, b.node.input[1], 0),
    )
    return _channels_first(b, tensor, x, slides)


def _pool(b: Builder, tensor: str, slides: Sequence[_Slide], divisors: np.ndarray | None) -> str:
    """Each window's sum over its divisor, or its maximum if there are no `divisors`."""
    window = _window(slides)
    axis = int(window.kernel[1] >= window.kernel[0])
    long = slides[axis]
    part = _first_stage(long) if window.taps > _MOST_TAPS else 1
    if part > 1:
        first = [_Slide(slide.inputs) for slide in slides]
        first[axis] = _Slide(long.inputs, part, part, after=-long.inputs % part)
        second = list(slides)
        second[axis] = _Slide(first[axis].outputs, -(-long.kernel // part), -(-long.stride // part))
        tensor = _pool_once(b, tensor, first, None if divisors is None else np.array(part))
        return _pool_once(b, tensor, second, None if divisors is None else divisors / part)
    return _pool_once(b, tensor, slides, divisors)


def _first_stage(slide: _Slide) -> int:
    """The length of the blocks that can be pooled first, or 1 if the windows allow none."""
    if slide.before or slide.after or slide.dilation > 1 or slide.ceil:
        return 1
    best = math.isqrt(slide.kernel)
    if slide.kernel == slide.inputs:
        return best
    step = math.gcd(slide.kernel, slide.stride)
    parts = [n for n in range(2, _MOST_TAPS) if step % n == 0]
    whole = [n for n in parts if replace(slide, after=-slide.inputs % n).outputs == slide.outputs]
    return min(whole, key=lambda n: abs(n - best), default=1)


def _pool_once(
    b: Builder, tensor: str, slides: Sequence[_Slide], divisors: np.ndarray | None
) -> str:
    window = _window(slides)
    shape = Shape(slides[0].outputs, slides[1].outputs, b.draft.shapes[tensor].channels)
    if divisors is None:
        return b.emit(structure.MaxPool, [tensor], shape, window=window)
    divisors = np.broadcast_to(divisors, shape[:2])
    return b.emit(real.AveragePool, [tensor], shape, window=window, divisors=divisors)


@operator("AveragePool", "MaxPool")
def pool(
    b: Builder,
    x: Value,
    *,
    kernel_shape: Ints,
    auto_pad: str = "NOTSET",
    ceil_mode: int = 0,
    count_include_pad: int = 0,
    dilations: Ints = (),
    pads: Ints = (),
    storage_order: int = 0,  # It only numbers the indices, which are refused.
    strides: Ints = (),
) -> Value:
    slides = _slides(x, ints(kernel_shape), auto_pad, pads, strides, dilations, ceil_mode)
    b.spend(x.shape[1] * math.prod(slide.outputs * slide.kernel for slide in slides))
    down, across = (slide.taps(bool(count_include_pad)) for slide in slides)
    require(down.all() and across.all(), "a window lies wholly in the padding: use smaller pads")
    divisors = np.outer(down, across) if b.node.op_type == "AveragePool" else None
    return _channels_first(b, _pool(b, _channels_last(b, x, slides), slides, divisors), x, slides)


@operator("ReduceMean", "ReduceMax", "ReduceMin", "ReduceSum")
def reduce(
    b: Builder,
    x: Value,
    axes: Ints = (),
    *,
    keepdims: int = 1,
    noop_with_empty_axes: int = 0,
) -> Value:
    reduced = {axis_of(axis, x.ndim) for axis in ints(axes)}
    if not reduced and not noop_with_empty_axes:
        reduced = set(range(x.ndim))
    if b.node.op_type == "ReduceMin":
        y = negate(b, _reduce(b, negate(b, x), reduced, average=False))
    else:
        y = _reduce(b, x, reduced, average=b.node.op_type != "ReduceMax")
    if b.node.op_type == "ReduceSum":
        y = affine(b, y, x.size // y.size)
    return y if keepdims else y.reshape([n for a, n in enumerate(x.shape) if a not in reduced])


@operator("GlobalAveragePool", "GlobalMaxPool")
def global_pool(b: Builder, x: Value) -> Value:
    return _reduce(b, x, set(range(2, x.ndim)), average=b.node.op_type == "GlobalAveragePool")


def _reduce(b: Builder, x: Value, axes: set[int], *, average: bool) -> Value:
    result = [1 if axis in axes else size for axis, size in enumerate(x.shape)]
    count = x.size // math.prod(result)
    if count == 1:
        return x
    order = sorted(b.memory_order(x), key=lambda axis: x.shape[axis] > 1)
    long = [axis for axis in order if x.shape[axis] > 1]
    if sum(key for key, _ in groupby(long, axes.__contains__)) > 1:
        order.sort(key=lambda axis: axis not in axes)  # The reduced axes must lie together.
    start = next(i for i, axis in enumerate(order) if axis in axes and x.shape[axis] > 1)
    outer = math.prod(x.shape[axis] for axis in order[:start])
    shape, kernel = Shape(outer, count, x.size // outer // count), (1, count)
    stored = b.stored(x)
    if outer == 1 and stored.size == x.size:
        for option in (stored.height, stored.width), (stored.height, 1):
            if math.prod(option) == count:
                shape, kernel = stored, option
    slides = [_Slide(size, taps) for size, taps in zip(shape, kernel, strict=False)]
    source = b.tensor(b.transpose(x, order), shape)
    return b.restore(_pool(b, source, slides, np.array(count) if average else None), result, order)
