"""Which of the first layers can be tiled together."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from codegen.schedule.stages import Stage
from sw.graph.integer import IntegerGraph

# Every tile but the last fills whole beats of the input stream, at any width.
_BEAT_VALUES = 4


@dataclass(frozen=True)
class Section:
    """Stages that are tiled along `axis` of `source`. Only their `exits` are kept whole."""

    source: str
    axis: int
    stages: tuple[Stage, ...]
    exits: tuple[str, ...]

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
    """The ways to tile the largest input along its longer axis, shallowest first."""
    source = max((port.tensor for port in graph.inputs), key=lambda name: graph.shapes[name].size)
    axis = int(graph.shapes[source].width > graph.shapes[source].height)
    inside: list[Stage] = []
    tensors = [source]
    for stage in stages:
        if not (set(tensors) >= set(stage.head.inputs) and _is_local(graph, stage, axis)):
            continue
        inside.append(stage)
        tensors.append(stage.output)
        wanted = {name for other in stages if other not in inside for name in other.head.inputs}
        wanted |= {port.tensor for port in graph.outputs}
        section = Section(source, axis, tuple(inside), tuple(filter(wanted.__contains__, tensors)))
        # A loop has one cursor, so all exits must grow alike.
        strides = section.strides()
        growths = {(strides[name], graph.shapes[name]) for name in section.exits}
        if len(growths) == 1 and not any(wanted.intersection(s.head.inputs) for s in inside):
            yield section


def _is_local(graph: IntegerGraph, stage: Stage, axis: int) -> bool:
    """Whether each output depends on only a few neighbouring lines."""
    if stage.window is None:
        return False
    length, *operands = (graph.shapes[name][axis] for name in stage.head.inputs)
    broadcasts = any(other != graph.shapes[stage.output][axis] for other in operands)
    return not broadcasts and 2 * stage.reach(axis)[1] <= length
