"""Lowering an LSTM or GRU.

Its working buffer has a row [x, h] for each time step, so that all gates are one dense layer over
one run. A step reads its row, and the cell writes the next row's h.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from codegen.schedule import arithmetic, moves
from codegen.schedule.jobs import Block, Place
from hw.descriptor import Sink
from sw.graph import integer
from sw.graph.integer import IntegerGraph, Scaling


def working_size(graph: IntegerGraph, layer: integer.Recurrent) -> int:
    return (graph.shapes[layer.output].width + 1) * layer.weights.shape[2]


def lower(
    graph: IntegerGraph, layer: integer.Recurrent, places: Mapping[str, Place], working: str
) -> list[Block]:
    name, bits = layer.name, graph.bits
    _, steps, features = graph.shapes[layer.inputs[0]]
    hidden, _, width = layer.weights.shape
    rows, same = Place(working, 0, (0, width)), arithmetic.identity(bits)
    first, direction = (steps, -1) if layer.reverse else (0, 1)
    x_row, h_row = (1, 0) if layer.reverse else (0, 1)

    state = replace(
        same,
        bias=np.array(-layer.state_zero),
        scaling=layer.state_scaling,
        bound=1 << bits,
        sink=Sink.LOAD_STATE,
    )
    before = (
        moves.copy(name, same, places[layer.inputs[0]], rows.at(0, x_row), (1, steps), features),
        moves.copy(
            name, same, places[layer.inputs[1]], rows.at(0, first, features), (1, 1), hidden
        ),
        moves.copy(name, state, places[layer.inputs[-1]], rows, (1, 1), hidden),
    )

    scaling = Scaling(
        *(
            np.broadcast_to(x, (hidden, 4)).ravel()
            for x in (layer.scaling.multiplier, layer.scaling.shift)
        )
    )
    zeros = np.repeat([layer.input_zero, 0], [features, hidden])
    gates = arithmetic.weighted(
        layer.weights.reshape(4 * hidden, 1, width), layer.bias.ravel(), zeros, scaling, bits
    )
    sink = Sink.LSTM if layer.kind == "lstm" else Sink.GRU
    gates = replace(gates, levels=layer.levels, sink=sink, gain=layer.hidden_gain)
    next_hidden = rows.at(0, first + direction, features)
    step = replace(
        moves.copy(name, gates, rows.at(0, first), next_hidden, (1, 1), width),
        channels=4 * hidden,
        result=Place(layer.output, (steps - 1) * hidden if layer.reverse else 0),
    )

    states = rows.at(0, h_row, features)
    sequence = moves.copy(name, same, states, places[layer.output], (1, steps), hidden)
    after = [replace(sequence, result=Place(layer.output, 0, (0, hidden)))]
    for cell in layer.outputs[1:]:
        store = replace(same, sink=Sink.STORE_STATE, gain=layer.cell_gain)
        after.append(replace(moves.fill(name, store, places[cell], hidden), result=Place(cell)))
    loop = Block((step,), steps, {working}, direction * width, {layer.output: direction * hidden})
    return [Block(before), loop, Block(tuple(after))]
