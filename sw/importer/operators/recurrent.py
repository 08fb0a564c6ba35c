"""LSTM and GRU: one `Recurrent` layer for each direction."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sw.graph import Shape, real
from sw.importer.builder import Builder, Operand
from sw.importer.layout import Value
from sw.importer.limits import require
from sw.importer.operators.movement import concat
from sw.importer.operators.registry import expect, operator

_REVERSED = {"forward": [False], "reverse": [True], "bidirectional": [False, True]}
_ACTIVATIONS = {"lstm": ["sigmoid", "tanh", "tanh"], "gru": ["sigmoid", "tanh"]}
_GATES = {"lstm": 4, "gru": 3}


@operator("LSTM")
def lstm(
    b: Builder,
    x: Value,
    W: np.ndarray,
    R: np.ndarray,
    B: np.ndarray | None = None,
    sequence_lens: np.ndarray | None = None,
    initial_h: Operand | None = None,
    initial_c: Operand | None = None,
    P: np.ndarray | None = None,
    *,
    activations: Sequence[str] = (),
    direction: str = "forward",
    hidden_size: int | None = None,
    input_forget: int = 0,
    layout: int = 0,
) -> list[Value]:
    expect("input_forget", input_forget, 0)
    require(P is None or not P.any(), "peepholes (input P) are not supported: use a plain LSTM")
    options = sequence_lens, activations, direction, hidden_size, layout
    return _recurrent(b, "lstm", x, (W, R, B), [initial_h, initial_c], *options)


@operator("GRU")
def gru(
    b: Builder,
    x: Value,
    W: np.ndarray,
    R: np.ndarray,
    B: np.ndarray | None = None,
    sequence_lens: np.ndarray | None = None,
    initial_h: Operand | None = None,
    *,
    activations: Sequence[str] = (),
    direction: str = "forward",
    hidden_size: int | None = None,
    layout: int = 0,
    linear_before_reset: int = 0,
) -> list[Value]:
    way_out = "use PyTorch's GRU, or Keras's with reset_after=True"
    expect("linear_before_reset", linear_before_reset, 1, way_out=way_out)
    options = sequence_lens, activations, direction, hidden_size, layout
    return _recurrent(b, "gru", x, (W, R, B), [initial_h], *options)


def _recurrent(
    b: Builder,
    kind: str,
    x: Value,
    parameters: tuple[np.ndarray, np.ndarray, np.ndarray | None],
    initial: list[Operand | None],
    lengths: np.ndarray | None,
    activations: Sequence[str],
    direction: str,
    hidden_size: int | None,
    layout: int,
) -> list[Value]:
    """The sequence, the last hidden state and an LSTM's last cell state, in ONNX's shapes."""
    expect("direction", direction, *_REVERSED)
    expect("layout", layout, 0, 1)
    directions = len(_REVERSED[direction])
    expect("activations", [a.lower() for a in activations], _ACTIVATIONS[kind] * directions, [])
    steps, batch, features = x.shape[layout], x.shape[1 - layout], x.shape[2]
    require(batch == 1, f"it works on {batch} sequences at once: export with a batch size of 1")
    require(
        lengths is None or (lengths == steps).all(),
        "its sequence_lens are ragged: use whole sequences",
    )
    W, R, B = parameters
    hidden = R.shape[-1]
    rows = _GATES[kind] * hidden
    B = np.zeros((directions, 2 * rows)) if B is None else B
    require(
        (W.shape, R.shape, B.shape, hidden_size or hidden)
        == (
            (directions, rows, features),
            (directions, rows, hidden),
            (directions, 2 * rows),
            hidden,
        ),
        f"its weights {W.shape} and {R.shape} do not fit its hidden_size, direction or input "
        f"{x.shape}",
    )
    b.spend(steps * (W.size + R.size), macs=True)

    source, order = b.rows(x)
    source = b.tensor(Value.straight(source, (steps, features)), Shape(1, steps, features))
    state = Shape(1, 1, hidden)
    results = []
    for index, reverse in enumerate(_REVERSED[direction]):
        states = [b.tensor(_initial(b, s, index, hidden, layout), state) for s in initial]
        cell = [b.new_tensor(state)] if kind == "lstm" else []
        fields = _gates(kind, W[index][:, order], R[index], B[index])
        tensor = b.emit(
            real.Recurrent,
            [source, *states],
            Shape(1, steps, hidden),
            also=cell,
            kind=kind,
            reverse=reverse,
            **fields,
        )
        sequence = Value.straight(tensor, (steps, hidden))
        last = b.select(sequence, 0, range(1) if reverse else range(steps - 1, steps))
        results.append([sequence, last, *(Value.straight(c, (1, hidden)) for c in cell)])

    sequence, *finals = (concat(b, *parts, axis=1) for parts in zip(*results, strict=True))
    ways = (1, directions) if layout else (directions, 1)
    leading = (1, steps, directions) if layout else (steps, directions, 1)
    return [sequence.reshape((*leading, hidden)), *(s.reshape((*ways, hidden)) for s in finals)]


def _initial(b: Builder, state: Operand | None, index: int, hidden: int, layout: int) -> Operand:
    """One direction's share of an initial state."""
    if state is None:
        return np.zeros(hidden)
    require(
        state.ndim == 3 and state.shape[1 - layout] in (1, b.stated_batch),
        f"its initial state of shape {state.shape} does not fit a batch of 1: export the model "
        "with a batch size of 1",
    )
    if isinstance(state, Value):
        return b.select(state, layout, range(state.shape[layout])[index : index + 1])
    return state[0, index] if layout else state[index, 0]


def _gates(kind: str, W: np.ndarray, R: np.ndarray, B: np.ndarray) -> dict[str, Any]:
    """One direction's parameters, in the order of gates that `Recurrent` states."""
    hidden = R.shape[1]
    W, R = W.reshape(-1, hidden, W.shape[1]), R.reshape(-1, hidden, hidden)
    from_x, from_h = B.astype(np.float64).reshape(2, -1, hidden)
    if kind == "lstm":
        order = [0, 2, 3, 1]  # ONNX has input, output, forget, candidate.
        weights, bias = np.concatenate([W, R], axis=2)[order], (from_x + from_h)[order]
    else:
        W, R = np.insert(W, 3, 0, axis=0), np.insert(R, 2, 0, axis=0)
        weights = np.concatenate([W, R], axis=2)
        bias = np.insert(from_x, 3, 0, axis=0) + np.insert(from_h, 2, 0, axis=0)
    return {"weights": np.ascontiguousarray(weights.swapaxes(0, 1), np.float32), "bias": bias.T}
