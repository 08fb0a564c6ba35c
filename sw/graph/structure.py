"""Layers that move or compare values without arithmetic, so they are exact in either graph."""

from dataclasses import dataclass

import numpy as np

from sw.graph.core import Layer, Window


@dataclass(frozen=True, eq=False, kw_only=True)
class View(Layer):
    """A strided walk over the input's elements: reshape, transpose, slice, reversal or broadcast.

    Output element `(i, j, ...)` of `counts` is input element `offset + i * strides[0] + ...`.
    A stride may be zero or negative. A view of all elements in order costs nothing.
    """

    counts: tuple[int, ...]
    strides: tuple[int, ...]
    offset: int = 0

    def indices(self) -> np.ndarray:
        steps = (np.arange(n) * stride for n, stride in zip(self.counts, self.strides, strict=True))
        return np.ravel(self.offset + sum(np.ix_(*steps)))


@dataclass(frozen=True, eq=False, kw_only=True)
class Concat(Layer):
    """Joins its inputs along `axis` of (height, width, channels)."""

    axis: int


@dataclass(frozen=True, eq=False, kw_only=True)
class MaxPool(Layer):
    """The largest value under each window. Padding never wins."""

    window: Window


@dataclass(frozen=True, eq=False, kw_only=True)
class Pad(Layer):
    """Surrounds the input with `fill`: `before` (rows, columns), and after to fill the output."""

    before: tuple[int, int]
    fill: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Constant(Layer):
    """A tensor that depends on no input, shaped (height, width, channels)."""

    values: np.ndarray
