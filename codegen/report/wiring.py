"""The network drawn beside the table of layers: a dot a row, and a wire from writer to reader."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

_ROW, _LANE, _BEND, _MARGIN = 44, 8, 8, 8  # In pixels.
_MOST_LANES = 8  # Further wires share the outermost.


@dataclass(frozen=True)
class Wiring:
    """SVG geometry. `dots` holds each row's centre, and `wires` holds paths."""

    width: int
    row_height: int
    dots: list[tuple[int, int]]
    wires: list[str]


def draw(layers: Sequence[Mapping[str, Any]]) -> Wiring:
    lanes = _lanes(_edges(layers))
    x = _MARGIN + _LANE * max(lanes.values(), default=0)
    dots = [(x, row * _ROW + _ROW // 2) for row in range(len(layers))]
    wires = []
    for (writer, reader), lane in lanes.items():
        top, bottom, side = dots[writer][1], dots[reader][1], x - _LANE * lane
        wires.append(
            f"M{x} {top}Q{side} {top} {side} {top + _BEND}"
            f"V{bottom - _BEND}Q{side} {bottom} {x} {bottom}"
        )
    return Wiring(x + _MARGIN, _ROW, dots, wires)


def _edges(layers: Sequence[Mapping[str, Any]]) -> set[tuple[int, int]]:
    writers: dict[str, int] = {}
    edges = set()
    for row, layer in enumerate(layers):
        # A row that sends a tensor names it as its own output.
        for tensor in (*layer["inputs"], layer["output"]):
            if tensor in writers:
                edges.add((writers[tensor], row))
        writers.setdefault(layer["output"], row)
    return edges


def _lanes(edges: set[tuple[int, int]]) -> dict[tuple[int, int], int]:
    """Lane 0 joins neighbours. A longer wire takes the nearest lane that is free all the way."""
    taken: set[tuple[int, int]] = set()
    lanes = {}
    for writer, reader in sorted(edges, key=lambda edge: (edge[1] - edge[0], edge)):
        gaps = range(writer, reader)
        for lane in itertools.count(len(gaps) > 1):
            if lane == _MOST_LANES or taken.isdisjoint((lane, gap) for gap in gaps):
                break
        taken.update((lane, gap) for gap in gaps)
        lanes[writer, reader] = lane
    return lanes
