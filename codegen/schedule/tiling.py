"""Tiling a long input through the first layers, so that their feature maps never exist whole.

Each tile receives a few more lines of the input, and every layer computes all that it then can.
The lines that a window still needs move to the front of their buffer, so nothing is computed twice.
Once the tiles repeat, they become one loop.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from codegen.schedule import arithmetic, moves
from codegen.schedule.jobs import Block, Compute, Job, Place, Transfer
from codegen.schedule.stages import Stage
from codegen.schedule.windows import Region, Slab, WindowLowering
from hw.descriptor import Op
from sw.graph.integer import IntegerGraph

# Every tile but the last fills whole beats of the input stream, at any width.
_BEAT_VALUES = 4


@dataclass(frozen=True)
class Section:
    """Stages that are tiled along `axis` of `source`. Only the last one's output is kept whole."""

    source: str
    axis: int
    stages: tuple[Stage, ...]

    def strides(self) -> dict[str, int]:
        """Lines of the source for each line of each tensor."""
        strides = {self.source: 1}
        for stage in self.stages:
            strides[stage.output] = strides[stage.head.inputs[0]] * stage.reach(self.axis)[0]
        return strides

    def line(self, graph: IntegerGraph, tensor: str) -> int:
        """The values at one position of the tiled axis."""
        return graph.shapes[tensor].size // graph.shapes[tensor][self.axis]

    def lines_within(self, graph: IntegerGraph, values: int) -> int:
        """The source lines in a tile whose largest part of any tensor is about `values`."""
        strides = self.strides()
        unit = math.lcm(*strides.values(), _BEAT_VALUES)
        densest = max(self.line(graph, name) / stride for name, stride in strides.items())
        return unit * max(1, int(values / densest / unit))


def sections(graph: IntegerGraph, stages: Sequence[Stage]) -> Iterator[Section]:
    """Every way to tile the largest input along its longer axis, shallowest first."""
    source = max((port.tensor for port in graph.inputs), key=lambda name: graph.shapes[name].size)
    axis = int(graph.shapes[source].width > graph.shapes[source].height)
    outputs = {port.tensor for port in graph.outputs}
    inside: list[Stage] = []
    tensors = {source}
    for stage in stages:
        reads = stage.head.inputs
        if tensors.isdisjoint(reads):
            continue
        if stage.window is None or not tensors.issuperset(reads) or tensors & outputs:
            return
        length, *others = (graph.shapes[name][axis] for name in reads)
        broadcasts = any(other != graph.shapes[stage.output][axis] for other in others)
        if broadcasts or 2 * stage.reach(axis)[1] > length:
            return
        inside.append(stage)
        if not any(tensors.intersection(s.head.inputs) for s in stages if s not in inside):
            yield Section(source, axis, tuple(inside))
        tensors.add(stage.output)


class Tiler:
    """Lowers a section. `sizes` then holds what each of its inner tensors needs."""

    def __init__(self, graph: IntegerGraph, section: Section, exit_place: Place) -> None:
        self._graph, self._section, self._exit_place = graph, section, exit_place
        self._exit = section.stages[-1].output
        self._lowerings = [
            WindowLowering(graph, stage, transposed=section.axis == 1) for stage in section.stages
        ]
        self._same = arithmetic.identity(graph.bits)
        self._held = dict.fromkeys(section.strides(), range(0))
        self.sizes = {name: 1 for name in self._held if name != self._exit}

    def blocks(self, lines: int) -> Iterator[Block]:
        section, held = self._section, self._held
        length = self._length(section.source)
        while held[section.source].stop < length:
            before = dict(held)
            jobs = self._tile(lines)
            moved = {name: held[name].stop - before[name].stop for name in held}
            # The tile that ends a tensor differs, so the loop stops short of it.
            left = (self._length(name) - 1 - held[name].stop for name in held)
            passes = 1 + min(
                n // max(1, step) for n, step in zip(left, moved.values(), strict=True)
            )
            if passes < 2 or not self._is_steady(before, moved, lines):
                yield Block(jobs)
                continue
            for name, span in held.items():
                skipped = (passes - 1) * moved[name]
                held[name] = range(span.start + skipped, span.stop + skipped)
            elements = {
                name: moved[name]
                * Place.dense(name, self._graph.shapes[name]).strides[section.axis]
                for name in held
            }
            advance = moved[self._exit] * self._exit_place.strides[section.axis]
            yield Block(jobs, passes, self._exit_place.buffer, advance, elements)

    def _is_steady(self, before: dict[str, range], moved: dict[str, int], lines: int) -> bool:
        """Whether that tile left every buffer as it found it, clear of the leading padding."""
        axis, strides = self._section.axis, self._section.strides()
        return all(
            moved[name] * strides[name] == lines and len(before[name]) == len(self._held[name])
            for name in self.sizes
        ) and all(
            moved[stage.output] * strides[stage.output] == lines
            and before[stage.output].stop * stage.reach(axis)[0] >= stage.reach(axis)[2]
            for stage in self._section.stages
        )

    def _tile(self, lines: int) -> tuple[Job, ...]:
        section, held, source = self._section, self._held, self._section.source
        line, length = section.line(self._graph, source), self._length(source)
        lines = min(lines, length - held[source].stop)
        jobs: list[Job] = [
            Transfer(
                layer=f"receive {source}",
                op=Op.RECEIVE,
                target=Place(source, len(held[source]) * line),
                length=lines * line,
                ends_packet=held[source].stop + lines == length,
            )
        ]
        held[source] = range(held[source].start, held[source].stop + lines)

        for stage, lowering in zip(section.stages, self._lowerings, strict=True):
            new = range(held[stage.output].stop, max(held[stage.output].stop, self._ready(stage)))
            held[stage.output] = range(held[stage.output].start, new.stop)
            sources = [self._slab(name) for name in stage.head.inputs]
            jobs += lowering.jobs(
                sources, self._slab(stage.output), self._region(stage.output, new)
            )

        for name in self.sizes:
            self.sizes[name] = max(
                self.sizes[name], len(held[name]) * section.line(self._graph, name)
            )
            if held[source].stop < length:
                jobs += self._slide(name)
        return tuple(jobs)

    def _reaches(self, stage: Stage) -> Iterator[tuple[str, int, int, int]]:
        """Each input with its stride, extent and padding; an operand has no window."""
        first, *others = stage.head.inputs
        yield first, *stage.reach(self._section.axis)
        yield from ((name, 1, 1, 0) for name in others)

    def _ready(self, stage: Stage) -> int:
        """How many lines of a stage's output its inputs so far decide."""
        ready = self._length(stage.output)
        for name, stride, extent, pad in self._reaches(stage):
            if self._held[name].stop < self._length(name):
                ready = min(ready, (self._held[name].stop + pad - extent) // stride + 1)
        return ready

    def _slide(self, name: str) -> Iterator[Compute]:
        """Drop the lines of a tensor that no window needs any more."""
        span, line = self._held[name], self._section.line(self._graph, name)
        needed = (
            self._held[stage.output].stop * stride - pad
            for stage in self._section.stages
            for read, stride, _, pad in self._reaches(stage)
            if read == name
        )
        kept = self._held[name] = range(max(span.start, min([span.stop, *needed])), span.stop)
        if kept and kept != span:
            rest = Place(name, (kept.start - span.start) * line)
            owner = next(s.head.name for s in self._section.stages if name in s.head.inputs)
            yield moves.copy(owner, self._same, rest, Place(name), (1, 1), len(kept) * line)

    def _length(self, name: str) -> int:
        return self._graph.shapes[name][self._section.axis]

    def _region(self, name: str, lines: range) -> Region:
        across = range(self._graph.shapes[name][1 - self._section.axis])
        return (across, lines) if self._section.axis else (lines, across)

    def _slab(self, name: str) -> Slab:
        shape = self._graph.shapes[name]
        if name == self._exit:
            return Slab.whole(self._exit_place, shape)
        place = Place(name, 0, (self._section.line(self._graph, name), shape.channels))
        place = place.transposed() if self._section.axis else place
        return Slab(place, self._region(name, self._held[name]))
