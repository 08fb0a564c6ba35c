"""Third-party files, and the graphs that TensorFlow's converters and quantizers write."""

import numpy as np
import onnx
import pytest
from onnxruntime import quantization

from sw import shipped
from sw.graph import real
from sw.importer import import_model
from sw.importer.files import OPSETS
from tests.sw.importer.models import (
    agree,
    agree_on,
    decibels,
    float_outputs,
    kinds,
    load,
    model,
    samples_for,
)


@pytest.mark.parametrize(
    ("name", "macs", "layers"),
    [
        ("mnist8", 786_560, "Conv MaxPool " * 2 + "Conv"),
        ("mlperf_resnet8", 12_501_632, "Conv Conv Conv+ " * 3 + "AveragePool Conv"),
        ("mlperf_open_kws_dscnn", 816_384, "Conv " * 9 + "AveragePool Conv"),
        ("mlperf_open_ad_autoencoder", 42_240, "Conv " * 5 + "Conv"),
    ],
)
def test_third_party_models(name, macs, layers, shared):
    imported = agree(shared / "models" / f"{name}.onnx", scale=20, golden=False)
    assert (imported.macs, kinds(imported)) == (macs, layers)


def test_shipped_models():
    assert shipped.names()
    for name in shipped.names():
        assert agree(shipped.resolve(name), golden=False).properties


def test_keras_convolutions_move_no_data(tmp_path):
    """Each convolution and pool sits between two transposes, and the rest is channels-last."""
    proto = model(
        """a=Pad(x,pads); b=Mul(a,gain); c=Transpose<perm=[0,3,1,2]>(b); d=Conv(c,w);
        e=Transpose<perm=[0,2,3,1]>(d); f=Add(e,bias); g=Mul(f,bias); h=Max(g,zero); i=Min(h,six);
        j=Transpose<perm=[0,3,1,2]>(i); k=Conv<group=4, auto_pad="SAME_UPPER">(j,deep);
        l=Transpose<perm=[0,2,3,1]>(k); m=Add(l,i); n=Concat<axis=-1>(m,i);
        o=Transpose<perm=[0,3,1,2]>(n); p=MaxPool<kernel_shape=[2,2], strides=[2,2]>(o);
        q=Transpose<perm=[0,2,3,1]>(p); s=Shape(q); t=Cast<to=6>(s); u=Slice(t,start,end);
        v=Concat<axis=0>(u,rest); size=Cast<to=7>(v); flat=Reshape(q,size);
        dense=MatMul(flat,matrix); soft=Softmax(dense); y=Identity(soft)""",
        x=("unk__6", 9, 7, 2), pads=[0, 1, 0, 0, 0, 0, 1, 0], gain=0.5, w=(4, 2, 3, 3), bias=(4,),
        zero=0.0, six=6.0, deep=(4, 1, 3, 3), start=[0], end=[1], rest=np.array([-1], np.int32),
        matrix=(96, 3), opset=13,
    )  # fmt: skip
    imported = agree_on(proto, tmp_path)
    assert kinds(imported) == "Conv Conv+ Concat MaxPool Conv"
    assert imported.graph.host_ops == ["Softmax"]


def test_keras_conv1d_and_a_backward_lstm(tmp_path):
    """Conv1D is a Conv2D of one row, and states and lengths are worked out from shapes."""
    proto = model(
        """a=Unsqueeze(x,one); b=Transpose<perm=[0,3,1,2]>(a); c=Conv(b,w); d=Squeeze(c,two);
        e=Transpose<perm=[2,0,1]>(d); s=Shape(e); batch=Gather(s,one); steps=Gather(s,nought);
        lengths=Expand(steps,batch); back=ReverseSequence(e,lengths);
        size=Concat<axis=0>(one,batch,hidden); state=Expand(zero,size); short=Cast<to=6>(lengths);
        out=LSTM<hidden_size=5, activations=["Sigmoid","Tanh","Tanh"]>
            (back,k,r,"",short,state,state);
        f=Squeeze(out,one); g=Slice(f,last,far,nought); y=Squeeze(g,nought)""",
        x=("N", 9, 2), w=(4, 2, 1, 3), k=(1, 20, 4), r=(1, 20, 5), nought=[0], one=[1], two=[2],
        hidden=[5], zero=0.0, last=[-1], far=[2**31 - 1], opset=15,
    )  # fmt: skip
    assert kinds(agree_on(proto, tmp_path)) == "Conv View Constant Constant Recurrent View"


def test_a_branch_that_shapes_decide(tmp_path):
    proto = model(
        """s=Shape(x); n=Gather(s,last); c=Equal(n,one);
        q=If<then_branch=a()=>(float[] t){t=Squeeze(x,last)},
             else_branch=b()=>(float[] e){e=Identity(x)}>(c); y=MatMul(q,d)""",
        x=("batch", 4, 1), last=[-1], one=[1], d=(4, 2),
    )  # fmt: skip
    assert kinds(agree_on(proto, tmp_path)) == "Conv"


def test_functions_unsorted_nodes_and_dead_nodes(tmp_path):
    proto = model("y=own.Twice(c); dead=Hardmax(c); c=MatMul(x,d)", x=(1, 3), d=(3, 2))
    text = '<domain: "own", opset_import: ["": 18]> Twice (a) => (b) { b = Add(a, a) }'
    proto.functions.append(onnx.parser.parse_function(text))
    proto.opset_import.add(domain="own", version=1)
    assert len(agree_on(proto, tmp_path).graph.layers) == 2


@pytest.mark.parametrize("opset", OPSETS)
def test_every_opset(opset, tmp_path):
    clip = "Clip<min=0.0, max=0.5>(c)" if opset < 11 else "Clip(c,low,high)"
    mean = "ReduceMean<axes=[2]>(r)" if opset < 18 else "ReduceMean(r,axes)"
    proto = model(
        f"v=Transpose<perm=[1,0,2]>(w); c=Conv(x,v); r={clip}; m={mean}; f=Flatten(m);"
        "g=Gemm(f,d,b); y=Softmax(g)",
        x=(1, 2, 8), w=(2, 4, 3), low=0.0, high=0.5, axes=[2], d=(4, 3), b=(3,), opset=opset,
    )  # fmt: skip
    imported = load(proto, tmp_path)
    imported.check(samples_for(imported))
    assert kinds(imported) == "Conv AveragePool Conv"


@pytest.mark.parametrize("dtype", ["f2", "f8"])
def test_other_floats(dtype, tmp_path):
    weights = np.random.default_rng(0).normal(size=(4, 2, 3))
    proto = model("c=Conv(x,w); y=Relu(c)", x=(1, 2, 8))
    proto.graph.initializer.append(onnx.numpy_helper.from_array(weights.astype(dtype), "w"))
    proto.graph.input[0].type.tensor_type.elem_type = proto.graph.initializer[0].data_type
    imported = load(proto, tmp_path)
    samples = samples_for(imported)
    imported.check(samples)
    assert decibels(float_outputs(imported.graph, samples)["y"], imported.run(samples)["y"]) > 55


class Calibration(quantization.CalibrationDataReader):
    def __init__(self, samples):
        self._feeds = ({"x": x} for x in samples["x"])

    def get_next(self):
        return next(self._feeds, None)


Type = quantization.QuantType


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"per_channel": True, "activation_type": Type.QUInt8},
        {"extra_options": {"ActivationSymmetric": True, "DedicatedQDQPair": True}},
        {"extra_options": {"AddQDQPairToWeight": True}, "per_channel": True},
        {"activation_type": Type.QInt16, "extra_options": {"UseQDQContribOps": True}},
    ],
    ids=str,
)
def test_onnx_runtimes_quantizer(options, tmp_path):
    proto = model(
        """a=Conv<pads=[1,1,1,1]>(x,w,b); r=Relu(a);
        p=MaxPool<kernel_shape=[2,2], strides=[2,2]>(r);
        c=Conv(p,w2); s=Sigmoid(c); m=Mul(c,s); e=Add(m,p); k=Clip(e,low,high);
        j=Concat<axis=1>(k,p); f=Flatten(j); g=Gemm<transB=1>(f,d,b); y=Softmax(g)""",
        x=(1, 2, 8, 6), w=(4, 2, 3, 3), b=(4,), w2=(4, 4, 1, 1), low=0.0, high=1.5, d=(4, 96),
    )  # fmt: skip
    samples = samples_for(load(proto, tmp_path), 32)
    path = tmp_path / "qdq.onnx"
    quantization.quantize_static(tmp_path / "model.onnx", path, Calibration(samples), **options)
    imported = agree(path, golden=False, least=25)
    imported.check({"x": 5 * samples["x"]})  # Far past the ranges, where the pairs clamp.
    assert imported.graph.host_ops == ["Softmax"]

    stored = {t.name: onnx.numpy_helper.to_array(t) for t in onnx.load(path).graph.initializer}
    assert imported.grids["x"][:2] == (stored["x_scale"], stored["x_zero_point"])
    convs = [layer for layer in imported.graph.layers if isinstance(layer, real.Conv)]
    assert np.allclose(convs[0].weight_scales, stored["w_scale"])
    for conv in convs:
        codes = conv.weights / conv.weight_scales[:, None, None, None]
        assert np.allclose(codes, np.rint(codes), atol=1e-3)
        assert conv.output in imported.ranges


def test_tflite_integers_in_and_out(tmp_path):
    """The converter may also leave a transpose between the two nodes of a pair."""
    proto = model(
        """a=DequantizeLinear(x,s,z); t=Transpose<perm=[0,2,1]>(a); c=Conv(t,w);
        q=QuantizeLinear(c,s,z); u=Transpose<perm=[0,2,1]>(q); d=DequantizeLinear(u,s,z);
        m=MatMul(d,k); y=QuantizeLinear(m,s,z)""",
        x=(1, 9, 2), s=0.05, z=np.int8(-9), w=(4, 2, 3), k=(4, 3),
    )  # fmt: skip
    proto.graph.input[0].type.tensor_type.elem_type = onnx.TensorProto.INT8
    onnx.save(proto, tmp_path / "model.onnx")
    imported = import_model(tmp_path / "model.onnx")
    samples = {"x": np.rint(samples_for(imported, scale=25)["x"])}
    imported.check(samples)
    assert (
        np.abs(float_outputs(imported.graph, samples)["y"] - imported.run(samples)["y"]).max() < 3
    )
    assert imported.ranges["x"] == imported.ranges["y"] == (-128, 127)
    assert imported.grids["d"].zero_point == -9
