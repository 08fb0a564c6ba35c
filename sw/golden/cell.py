"""One time step of a recurrent cell, in fixed point with CELL_FRACTION_BITS of fraction."""

import numpy as np

from sw.golden.arithmetic import knot_inputs, look_up, round_shift, saturate
from sw.graph.integer import CELL_FRACTION_BITS, CELL_STATE_BITS, CELL_TANH_BITS

ONE = 1 << CELL_FRACTION_BITS
TANH_KNOTS = np.clip(
    np.rint(np.tanh(knot_inputs(CELL_TANH_BITS) / ONE) * ONE), 1 - ONE, ONE - 1
).astype(np.int64)


def tanh(x: np.ndarray) -> np.ndarray:
    return look_up(saturate(x, CELL_TANH_BITS), TANH_KNOTS, CELL_TANH_BITS)


def sigmoid(halved: np.ndarray) -> np.ndarray:
    return round_shift(tanh(halved) + ONE, 1)


def lstm(gates: np.ndarray, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The next hidden state and cell state, from gates stacked along the first axis."""
    admit, keep, candidate, show = saturate(gates, CELL_STATE_BITS)
    mixed = sigmoid(keep) * state + sigmoid(admit) * tanh(candidate)
    state = saturate(round_shift(mixed, CELL_FRACTION_BITS), CELL_STATE_BITS)
    return round_shift(sigmoid(show) * tanh(state), CELL_FRACTION_BITS), state


def gru(gates: np.ndarray, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `lstm`; a GRU's wide state is its hidden state."""
    keep, reset, from_input, from_hidden = saturate(gates, CELL_STATE_BITS)
    candidate = tanh(from_input + round_shift(sigmoid(reset) * from_hidden, CELL_FRACTION_BITS))
    mixed = sigmoid(keep) * state + (ONE - sigmoid(keep)) * candidate
    state = saturate(round_shift(mixed, CELL_FRACTION_BITS), CELL_STATE_BITS)
    return state, state


def narrow(state: np.ndarray, gain: int, bits: int) -> np.ndarray:
    """A wide value as a `bits`-bit tensor element."""
    return saturate(round_shift(state * gain, 2 * CELL_FRACTION_BITS + 1 - bits), bits)
