"""One tiny model and its build. Tests share it, since each new design is compiled for seconds."""

import numpy as np

from codegen import compiler
from tests.sw.importer.models import model

SIZES = {"pe": 2, "lanes": 2, "pixels": 1, "drain": 1}
SAMPLES = {"x": np.random.default_rng(0).normal(size=(6, 1, 2, 12)).astype(np.float32)}


def save(path, **changes):
    text = """[first] a = Conv <pads = [1, 1]> (x, w, b); r = Relu(a)
    p = MaxPool <kernel_shape = [2], strides = [2]> (r); [second] c = Conv(p, v); f = Flatten(c)
    [last] s = Gemm <transB = 1> (f, d); y = Softmax(s)"""
    tensors = {"x": (1, 2, 12), "w": (5, 2, 3), "b": (5,), "v": (3, 5, 2), "d": (4, 15)} | changes
    path.write_bytes(model(text, **tensors).SerializeToString())
    return path


def build(folder):
    return compiler.build(save(folder / "tiny.onnx"), folder / "tiny", calib=SAMPLES, **SIZES)
