"""What the importer refuses. The sizes are far above anything that an FPGA holds."""

import math
from collections.abc import Sequence

MODEL_BYTES = 1 << 30  # With its side files.
NODES = 20_000
LAYERS = 5 * NODES
RANK = 8
TENSOR_VALUES = 1 << 27
FEATURE_VALUES = 1 << 30  # In all tensors that depend on the inputs.
CONSTANT_VALUES = 1 << 28  # In all, stored or computed.
PORTS = 256  # Inputs, and likewise outputs.
OPERATIONS = 1 << 38  # Multiplications and pooled values in one inference.
PIECES = 1024  # Evenly spaced runs in the indices of one Gather, Pad or Resize.


class Refusal(Exception):
    """A cause and its way out. Callers add the node and the file, to make an `InputError`."""


def require(condition: object, cause: str) -> None:
    if not condition:
        raise Refusal(cause)


class Budget:
    """A running total that is refused once it passes its limit."""

    def __init__(self, limit: int, unit: str) -> None:
        self._limit, self._unit, self._spent = limit, unit, 0

    def spend(self, amount: int) -> None:
        self._spent += amount
        require(
            self._spent <= self._limit,
            f"the model passes the limit of {self._limit:,} {self._unit}: use a smaller input or "
            "a smaller model",
        )


def constant_budget() -> Budget:
    return Budget(CONSTANT_VALUES, "constant values")


def check_shape(shape: Sequence[int], what: str = "its result") -> None:
    """Refuse a tensor past the limits, before anything of its size is allocated."""
    require(len(shape) <= RANK, f"{what} has {len(shape)} axes, and the limit is {RANK}")
    require(min(shape, default=0) >= 0, f"{what} has the impossible shape {tuple(shape)}")
    require(
        math.prod(max(1, int(n)) for n in shape) <= TENSOR_VALUES,
        f"{what} has the shape {tuple(shape)}, past the limit of {TENSOR_VALUES:,} values in a "
        "tensor: use a smaller input or a narrower model",
    )
