"""Models as PyTorch's two exporters write them."""

import pytest
import torch
from torch import nn
from torch.nn import functional as F

from sw.importer import import_model
from tests.sw.importer.models import agree, float_outputs, kinds, samples_for

pytestmark = pytest.mark.filterwarnings("ignore")


class Net(nn.Module):
    """A module from a function of its parts and its inputs."""

    def __init__(self, function, *parts):
        super().__init__()
        self.function, self.parts = function, nn.ModuleList(parts)

    def forward(self, x, extra=None):
        return self.function(*self.parts, x, *([] if extra is None else [extra]))


def block(inputs, outputs, kernel=3, activation=nn.ReLU, **options):
    conv = nn.Conv2d(inputs, outputs, kernel, padding=kernel // 2, bias=False, **options)
    return nn.Sequential(conv, nn.BatchNorm2d(outputs), activation())


def head(channels):
    return nn.Sequential(
        nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Dropout(), nn.Linear(channels, 4)
    )


def vgg_with_demographics():
    def forward(features, dense, x, extra):
        x = features(x)
        return F.softmax(dense(torch.cat([x.view(x.size(0), -1), extra], 1)), 1)

    features = nn.Sequential(
        block(1, 4), nn.MaxPool2d(2), block(4, 6), nn.MaxPool2d(2, ceil_mode=True),
        nn.AvgPool2d(3, 1, 1),
    )  # fmt: skip
    dense = nn.Sequential(
        nn.Linear(6 * 3 * 4 + 3, 8), nn.BatchNorm1d(8), nn.ReLU(), nn.Linear(8, 3)
    )
    layers = "Conv MaxPool Conv MaxPool AveragePool Concat Conv Conv"
    return Net(forward, features, dense), [(1, 12, 14), (3,)], layers


def mobile_and_residual():
    excite = nn.Sequential(
        nn.AdaptiveAvgPool2d(1), nn.Conv2d(8, 4, 1), nn.ReLU(), nn.Conv2d(4, 8, 1), nn.Hardsigmoid()
    )
    v3 = nn.Sequential(
        block(4, 8, 1, nn.Hardswish),
        block(8, 8, 5, nn.SiLU, groups=8),
        Net(lambda excite, x: x * excite(x), excite),
        block(8, 4, 1, nn.Identity),
    )
    shortcut, body = block(4, 6, 1, nn.Identity, stride=2), block(4, 6, 3, nn.Identity, stride=2)
    net = nn.Sequential(
        block(1, 4, activation=nn.ReLU6, stride=2),
        Net(lambda body, x: x + body(x), v3),
        Net(lambda body, shortcut, x: F.relu(body(x) + shortcut(x)), body, shortcut),
        head(6),
        nn.LogSoftmax(1),
    )
    layers = (
        "Conv Conv Function Conv Function AveragePool Conv Conv Function Multiply Conv+ "
        "Conv Conv+ AveragePool Conv"
    )
    return Net(lambda net, x: net(x), net), [(1, 16, 12)], layers


def stacked_bidirectional():
    def forward(conv, lstm, gru, dense, x):
        x = conv(x).permute(0, 3, 1, 2).flatten(2)
        sequence, (hidden, _) = lstm(x)
        last = gru(sequence)[0][:, -1]
        return torch.sigmoid(dense(torch.cat([hidden[-2], hidden[-1], last, sequence.mean(1)], 1)))

    lstm = nn.LSTM(12, 5, 2, batch_first=True, bidirectional=True)
    parts = block(1, 3), lstm, nn.GRU(10, 4, batch_first=True), nn.Linear(24, 2)
    return Net(forward, *parts), [(1, 4, 7)], None


def self_operational_and_raw_audio():
    def forward(first, a, b, c, joined, activation, dense, x):
        x = torch.tanh(first(x.unsqueeze(1)))
        x = torch.tanh(a(x) + b(x**2) + c(x**3))
        x = activation(joined(torch.cat([x**q for q in (1, 2, 3)], 1)))
        x = F.pad(F.gelu(x), (2, 1), "reflect").flip(-1)
        return dense(F.adaptive_max_pool1d(x, 1).squeeze(-1) + x.amax(-1))

    terms = (nn.Conv1d(3, 4, 4, padding="same") for _ in range(3))
    parts = nn.Conv1d(1, 3, 8, 4), *terms, nn.Conv1d(12, 4, 3), nn.PReLU(), nn.Linear(4, 3)
    return Net(forward, *parts), [(100,)], None


def export(family, path, *, batch=1, open_batch=False, **options):
    torch.manual_seed(0)
    net, shapes, layers = family()
    for module in net.modules():
        if isinstance(module, nn.BatchNorm1d | nn.BatchNorm2d):
            module.running_mean.normal_(0, 0.2)
            module.running_var.uniform_(0.2, 1)
    names = ["x", "extra"][: len(shapes)]
    if open_batch and options["dynamo"]:
        batch, options["dynamic_shapes"] = 2, [{0: torch.export.Dim("batch")}] * len(names)
    elif open_batch:
        options["dynamic_axes"] = {name: {0: "batch"} for name in names}
    example = tuple(torch.randn(batch, *shape) for shape in shapes)
    torch.onnx.export(net.eval(), example, path, input_names=names, verbose=False, **options)
    return net, layers


FAMILIES = [
    vgg_with_demographics,
    mobile_and_residual,
    stacked_bidirectional,
    self_operational_and_raw_audio,
]
EXPORTERS = {
    "dynamo": {"dynamo": True},
    "traced, opset 11": {"dynamo": False, "opset_version": 11, "open_batch": True},
    "traced, unfolded": {"dynamo": False, "do_constant_folding": False, "open_batch": True},
}


@pytest.mark.parametrize("exporter", EXPORTERS)
@pytest.mark.parametrize("family", FAMILIES)
def test_export(family, exporter, tmp_path):
    _, layers = export(family, tmp_path / "net.onnx", **EXPORTERS[exporter])
    imported = agree(tmp_path / "net.onnx")
    assert layers in (None, kinds(imported))
    assert all(port.batch_axis == 0 for port in imported.graph.inputs + imported.graph.outputs)


def test_an_open_batch_with_weights_in_a_side_file(tmp_path):
    _, layers = export(vgg_with_demographics, tmp_path / "net.onnx", dynamo=True, open_batch=True)
    assert (tmp_path / "net.onnx.data").stat().st_size
    assert kinds(agree(tmp_path / "net.onnx")) == layers


@pytest.mark.parametrize("opset", [7, 9])
def test_the_oldest_opsets(opset, tmp_path):
    export(vgg_with_demographics, tmp_path / "net.onnx", dynamo=False, opset_version=opset)
    agree(tmp_path / "net.onnx")


@pytest.mark.parametrize("family", FAMILIES)
def test_a_fixed_batch_is_read_as_one_sample(family, tmp_path):
    net, _ = export(family, tmp_path / "net.onnx", batch=4, dynamo=False)
    imported = import_model(tmp_path / "net.onnx")
    samples = samples_for(imported, 5)
    imported.check(samples)
    expected = net(*(torch.from_numpy(x[:, 0]) for x in samples.values())).detach()
    for outputs in float_outputs(imported.graph, samples), imported.run(samples):
        [y] = outputs.values()
        assert torch.allclose(torch.from_numpy(y[:, 0]).float(), expected, atol=1e-5)
