"""Operators that only relabel elements. They emit no layer, and may follow the host's operator."""

import math
from dataclasses import replace

import numpy as np
import onnx

from sw.importer.builder import Builder, Operand
from sw.importer.layout import Final, Value
from sw.importer.limits import require
from sw.importer.operators.registry import Ints, axis_of, ints, operator

Result = Value | Final
FLOATS = (onnx.TensorProto.FLOAT, onnx.TensorProto.DOUBLE, onnx.TensorProto.FLOAT16)
RELABELLING = {"Dropout", "Flatten", "Identity", "Reshape", "Squeeze", "Transpose", "Unsqueeze"}
_INDICES = (onnx.TensorProto.INT32, onnx.TensorProto.INT64)


@operator("Identity")
def identity(b: Builder, x: Result) -> Result:
    return x


@operator("Dropout")
def dropout(
    b: Builder,
    x: Result,
    ratio: np.ndarray | float | None = None,
    training_mode: np.ndarray | None = None,
    *,
    seed: int = 0,
) -> Result:
    require(not training_mode, "its training_mode is set: export the model in evaluation mode")
    return x


@operator("Cast")
def cast(b: Builder, x: Result, *, to: int, saturate: int = 1, round_mode: str = "up") -> Result:
    # The other two attributes act only on 8-bit floats, which are refused.
    is_index = isinstance(x, Final) and x.op == "ArgMax"
    require(
        to in FLOATS or (is_index and to in _INDICES),
        f"to={onnx.TensorProto.DataType.Name(to)} is not supported: keep the tensor in float",
    )
    return x


@operator("CastLike")
def cast_like(
    b: Builder, x: Operand, like: Operand, *, saturate: int = 1, round_mode: str = "up"
) -> Operand:
    if isinstance(like, Value):
        return x.astype(np.float32) if isinstance(x, np.ndarray) else x
    assert isinstance(x, Value)
    cast(b, x, to=onnx.helper.np_dtype_to_tensor_dtype(like.dtype))
    return x


@operator("Shape")
def shape_of(b: Builder, x: Result, *, start: int = 0, end: int | None = None) -> np.ndarray:
    return np.array(x.shape[start:end], np.int64)


@operator("Size")
def size_of(b: Builder, x: Result) -> np.ndarray:
    return np.array(math.prod(x.shape), np.int64)


@operator("Reshape")
def reshape(b: Builder, x: Result, shape: np.ndarray, *, allowzero: int = 0) -> Result:
    size = math.prod(x.shape)
    sizes = [n if n or allowzero else x.shape[axis] for axis, n in enumerate(ints(shape))]
    if b.stated_batch > 1 and math.prod(sizes) != size:
        batch = b.stated_batch
        axis = sizes.index(batch) if batch in sizes else 0
        if sizes[axis] % batch == 0 and (-1 not in sizes or (axis < 2 and sizes[0] != -1)):
            sizes[axis] //= batch
    if sizes.count(-1) == 1 and all(sizes) and size % math.prod(sizes) == 0:
        sizes[sizes.index(-1)] = size // -math.prod(sizes)
    return x.reshape(sizes)


@operator("Flatten")
def flatten(b: Builder, x: Result, *, axis: int = 1) -> Result:
    axis = axis if axis == x.ndim else axis_of(axis, x.ndim)
    return x.reshape((math.prod(x.shape[:axis]), math.prod(x.shape[axis:])))


@operator("Squeeze")
def squeeze(b: Builder, x: Result, axes: Ints = ()) -> Result:
    dropped = {axis_of(axis, x.ndim) for axis in ints(axes)}
    dropped = dropped or {axis for axis, size in enumerate(x.shape) if size == 1}
    return x.reshape([size for axis, size in enumerate(x.shape) if axis not in dropped])


@operator("Unsqueeze")
def unsqueeze(b: Builder, x: Result, axes: Ints) -> Result:
    shape = list(x.shape)
    for axis in sorted(axis_of(axis, x.ndim + len(ints(axes))) for axis in ints(axes)):
        shape.insert(axis, 1)
    return x.reshape(shape)


@operator("Transpose")
def transpose(b: Builder, x: Result, *, perm: Ints = ()) -> Result:
    order = ints(perm) or list(range(x.ndim))[::-1]
    require(sorted(order) == list(range(x.ndim)), f"perm={order} does not fit the shape {x.shape}")
    if isinstance(x, Value):
        return b.transpose(x, order)
    order += range(x.ndim, x.scores.ndim)
    axis = order.index(x.axis) if x.axis >= 0 else x.axis
    return replace(x, scores=b.transpose(x.scores, order), axis=axis)
