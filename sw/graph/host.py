"""The final operators that the host applies to the accelerator's outputs."""

from collections.abc import Callable

import numpy as np

from sw.graph.core import Port


def _log_softmax(x: np.ndarray, axis: int) -> np.ndarray:
    x = x - x.max(axis, keepdims=True)
    return x - np.log(np.exp(x).sum(axis, keepdims=True))


_OPERATORS: dict[str, Callable[[np.ndarray, int], np.ndarray]] = {
    "Softmax": lambda x, axis: np.exp(_log_softmax(x, axis)),
    "LogSoftmax": _log_softmax,
    "Sigmoid": lambda x, axis: np.exp(-np.logaddexp(0, -x)),
    "ArgMax": np.argmax,
}


def finish(port: Port, array: np.ndarray) -> np.ndarray:
    """The model's output, from `array` of shape (samples, *port.shape). ArgMax drops its axis."""
    if port.host_op is None:
        return array
    return _OPERATORS[port.host_op](array, port.host_axis % max(1, len(port.shape)) + 1)


def class_index(output: np.ndarray, port: Port) -> int | None:
    """The class that an output picks, or None if it is not one choice among classes."""
    if port.host_op == "ArgMax":
        return round(output.item()) if output.size == 1 else None
    if output.size == 1:
        return int(output.item() > 0.5) if port.host_op == "Sigmoid" else None
    return int(output.argmax()) if output.squeeze().ndim == 1 else None
