"""ONNX values as lazy, strided readings of the graph's tensors."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from operator import mul
from typing import NamedTuple

import numpy as np

from sw.importer.limits import require


class Run(NamedTuple):
    length: int
    stride: int


@dataclass(frozen=True)
class Walk:
    """Nested loops over a tensor's elements, outermost first, and as few as can be."""

    runs: tuple[Run, ...]
    offset: int = 0

    @staticmethod
    def of(runs: Iterable[tuple[int, int]], offset: int = 0) -> Walk:
        merged: list[Run] = []
        for length, stride in runs:
            if merged and merged[-1].stride == length * stride:
                merged[-1] = Run(merged[-1].length * length, stride)
            elif length > 1:
                merged.append(Run(length, stride))
        return Walk(tuple(merged), offset)

    @staticmethod
    def straight(size: int) -> Walk:
        return Walk.of([(size, 1)])

    def covers(self, size: int) -> bool:
        """Whether it visits each of `size` elements exactly once."""
        return Walk.of(by_stride(self.runs), self.offset) == Walk.straight(size)

    def split(self, shape: Sequence[int]) -> list[list[Run]] | None:
        """The runs that make up each axis of `shape`, or None if an axis ends inside a step."""
        rest, axes = list(self.runs), []
        for size in shape:
            runs = []
            while size > 1:
                length, stride = rest.pop(0)
                if size % length:
                    if length % size:
                        return None
                    rest.insert(0, Run(length // size, stride))
                    length, stride = size, stride * length // size
                runs.append(Run(length, stride))
                size //= length
            axes.append(runs)
        return axes

    def in_order_of(self, lead: Walk) -> Walk | None:
        """This walk, with its loops reordered in the way that makes `lead` straight."""
        ends = {end for w in (self, lead) for end in accumulate((r.length for r in w.runs), mul)}
        steps = list(pairwise(sorted({1, *ends})))
        if any(after % before for before, after in steps):
            return None
        shape = [after // before for before, after in steps]
        pairs = zip(lead.split(shape) or [], self.split(shape) or [], strict=True)
        ordered = sorted(pairs, key=lambda pair: -pair[0][0].stride)
        return Walk.of((runs[0] for _, runs in ordered), self.offset)

    def indices(self) -> np.ndarray:
        steps = (np.arange(length) * stride for length, stride in self.runs)
        return np.ravel(self.offset + sum(np.ix_(*steps)))


def by_stride(runs: Iterable[Run]) -> list[Run]:
    """`runs` in the order that memory holds them."""
    return sorted(runs, key=lambda run: -abs(run.stride))


@dataclass(frozen=True)
class Value:
    """An ONNX tensor whose elements, in row-major order, are what `walk` visits in `tensor`."""

    tensor: str
    shape: tuple[int, ...]
    walk: Walk

    @staticmethod
    def straight(tensor: str, shape: Sequence[int]) -> Value:
        return Value(tensor, tuple(shape), Walk.straight(math.prod(shape)))

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def reshape(self, shape: Sequence[int]) -> Value:
        require(
            math.prod(shape) == self.size and min(shape, default=1) > 0,
            f"the shape {self.shape} cannot become {tuple(shape)}: export the model again for "
            "this size of input",
        )
        return replace(self, shape=tuple(shape))


@dataclass(frozen=True)
class Final:
    """What the host makes of `scores` with `op`. ArgMax's axis is the last, and is dropped."""

    op: str
    scores: Value
    axis: int = -1
    rounding: float = 0  # How far QuantizeLinear nodes after it may move the ONNX tensor.

    @property
    def shape(self) -> tuple[int, ...]:
        return self.scores.shape[:-1] if self.op == "ArgMax" else self.scores.shape

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def reshape(self, shape: Sequence[int]) -> Final:
        if self.op == "ArgMax":
            return replace(self, scores=self.scores.reshape((*shape, self.scores.shape[-1])))
        scores = self.scores.reshape(shape)
        if self.op == "Sigmoid":
            return replace(self, scores=scores)
        place = math.prod(self.shape[: self.axis]), self.shape[self.axis]
        axes = [a for a, n in enumerate(shape) if (math.prod(shape[:a]), n) == place]
        require(axes, f"it breaks up the axis of a {self.op}: end the model at the {self.op}")
        return replace(self, scores=scores, axis=axes[-1])
