"""Nodes that depend on no input, worked out by ONNX's own shape inference and evaluator."""

from collections.abc import Mapping

import numpy as np
import onnx
from onnx import helper, numpy_helper
from onnx.reference import ReferenceEvaluator

from sw.importer import limits
from sw.importer.limits import require

# These are supported on constants only, where exporters use them to work out shapes and weights.
CONSTANT_ONLY = {
    *("Constant", "ConstantOfShape", "CumSum", "Equal", "EyeLike", "GatherElements", "GatherND"),
    *("Mod", "Range", "ReduceL1", "ReduceL2", "ReduceProd", "ReduceSumSquare", "ScatterElements"),
    *("ScatterND", "Trilu", "Xor"),
}
# The evaluator can take far longer over these than the size of their results suggests.
_SLOW = {"AveragePool", "Conv", "GRU", "LSTM", "MaxPool", "Resize", "Upsample"}
_SHAPE_VALUES = 64  # Only inputs this small can state a shape.


def fold(node: onnx.NodeProto, inputs: Mapping[str, np.ndarray], opset: int) -> list[np.ndarray]:
    """The node's outputs. Their sizes are checked before they are computed."""
    require(
        node.op_type not in _SLOW,
        "all of its inputs are constants: store its result in the model instead",
    )
    if node.op_type == "Constant" and node.attribute[0].name == "value":
        return [to_array(node.attribute[0].t)]
    types = {
        name: helper.make_tensor_type_proto(helper.np_dtype_to_tensor_dtype(x.dtype), x.shape)
        for name, x in inputs.items()
    }
    small = {n: numpy_helper.from_array(x) for n, x in inputs.items() if x.size <= _SHAPE_VALUES}
    schema = onnx.defs.get_schema(node.op_type, opset)
    imports = [helper.make_opsetid("", opset)]
    for result in onnx.shape_inference.infer_node_outputs(
        schema, node, types, small, opset_imports=imports
    ).values():
        limits.check_shape([dim.dim_value for dim in result.tensor_type.shape.dim])
    if node.op_type == "Range":  # Inference leaves the length open for some types.
        start, limit, delta = (float(inputs[name].item()) for name in node.input)
        limits.check_shape([max(0, int((limit - start) / delta))])
    if node.op_type in ("Gemm", "MatMul"):
        left, right = (inputs[name] for name in node.input[:2])
        require(
            left.size * right.size <= limits.OPERATIONS,
            "it multiplies two large constants: store its result in the model instead",
        )

    def untyped(names: object) -> list[onnx.ValueInfoProto]:
        return [helper.make_empty_tensor_value_info(name) for name in names]  # type: ignore[attr-defined]

    graph = helper.make_graph([node], "constant", untyped(inputs), untyped(node.output))
    results = ReferenceEvaluator(graph, opsets={"": opset}).run(None, dict(inputs))
    return [np.asarray(result) for result in results]


def to_array(tensor: onnx.TensorProto) -> np.ndarray:
    require(
        tensor.data_type != onnx.TensorProto.STRING,
        f"the constant {tensor.name!r} holds text: remove the nodes that use it",
    )
    return numpy_helper.to_array(tensor)
