"""The golden model against slow, plain definitions in Python's unbounded numbers."""

import itertools
import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

from sw import golden
from sw.golden import cell
from sw.golden.arithmetic import knot_inputs, limits, look_up, round_shift
from sw.graph import Window, evaluate, integer, real
from tests.sw.quantize.networks import Network, quantized


def nearest(value):
    return math.floor(value + Fraction(1, 2))


def test_ties_round_upwards():
    assert round_shift(np.array([-6, -3, -2, -1, 1, 2, 6]), 2).tolist() == [-1, -1, 0, 0, 0, 1, 2]
    assert round_shift(np.array([-3, 3]), 0).tolist() == [-3, 3]


def slow_conv(layer, x, residual):
    result = np.zeros_like(residual)
    outputs, *kernel, inputs = layer.weights.shape
    window = layer.window
    for row, column, channel in np.ndindex(result.shape):
        total = int(layer.bias[channel])
        first = channel // (outputs // layer.groups) * inputs
        for down, across, tap in itertools.product(*map(range, (*kernel, inputs))):
            r = row * window.stride[0] + down * window.dilation[0] - window.pad[0]
            c = column * window.stride[1] + across * window.dilation[1] - window.pad[1]
            if 0 <= r < x.shape[0] and 0 <= c < x.shape[1]:
                weight = int(layer.weights[channel, down, across, tap])
                total += weight * (int(x[r, c, first + tap]) - layer.input_zero)
        multiplier, shift = layer.scaling.multiplier[channel], layer.scaling.shift[channel]
        addend = (int(residual[row, column, channel]) - layer.operand_zero) * layer.operand_gain
        exact = Fraction(total * int(multiplier), 1 << int(shift)) + addend
        value = nearest(exact / (1 << integer.FRACTION_BITS)) + layer.output_zero
        result[row, column, channel] = min(max(value, layer.low), layer.high)
    return result


@pytest.mark.parametrize("groups", [1, 2, 6])
@pytest.mark.parametrize("bits", [4, 8, 11, 16])
def test_a_convolution_is_its_exact_value_rounded_once(bits, groups, monkeypatch):
    monkeypatch.setattr(evaluate, "_UNFOLDED_VALUES", 100)
    net = Network(bits)
    x, residual = net.input(7, 9, 6), net.input(4, 8, 6)
    y = net.layer(
        real.Conv,
        x,
        residual,
        shape=(4, 8, 6),
        weights=net.rng.normal(size=(6, 3, 2, 6 // groups)),
        bias=net.rng.normal(size=6),
        window=Window(kernel=(3, 2), stride=(2, 1), dilation=(1, 3), pad=(1, 0)),
        groups=groups,
        low=-9,
    )
    graph = quantized(net.graph(y), net.samples(), bits)
    inputs = {
        name: net.rng.choice([*limits(bits), -3, 1], (2, *net.shapes[name])) >> [[[[0]]], [[[2]]]]
        for name in (x, residual)
    }
    for sample, got in enumerate(golden.run(graph, inputs)[y]):
        expected = slow_conv(graph.layers[0], inputs[x][sample], inputs[residual][sample])
        assert np.array_equal(got, expected) and len(np.unique(got)) > 3


@pytest.mark.parametrize(("bits", "taps"), [(8, 510), (8, 2000), (16, 16_000)])
def test_the_largest_sums_keep_their_last_bit(bits, taps):
    net = Network()
    x = net.input(1, 1, taps)
    y = net.conv(x, 1, kernel=1)
    graph, (low, high) = quantized(net.graph(y), net.samples(2), bits), limits(bits)
    weights = np.full((1, 1, 1, taps), high)
    weights[..., 0] = 2
    layer = replace(
        graph.layers[0],
        weights=weights,
        bias=np.array([3 - int(weights.sum()) * (high - low)]),
        input_zero=low,
        output_zero=0,
        scaling=integer.Scaling(np.array([1 << integer.FRACTION_BITS]), np.array([0])),
    )
    assert golden.run(replace(graph, layers=(layer,)), {x: np.full_like(weights, high)})[y] == 3


@pytest.mark.parametrize("bits", [4, 9, 10, 16])
def test_a_table_interpolates_between_its_knots(bits):
    low, high = limits(bits)
    points = knot_inputs(bits)
    knots = np.random.default_rng(0).integers(low, high + 1, len(points))
    x = np.arange(low, high + 1)
    assert np.array_equal(look_up(x, knots, bits), np.floor(np.interp(x, points, knots) + 0.5))


def test_the_cell_s_functions_are_close_everywhere():
    x = np.arange(-12 * cell.ONE, 12 * cell.ONE, 7)
    assert np.abs(cell.tanh(x) / cell.ONE - np.tanh(x / cell.ONE)).max() < 1.3e-4
    assert np.abs(cell.sigmoid(x) / cell.ONE - 1 / (1 + np.exp(-2 * x / cell.ONE))).max() < 1e-4


def test_a_cell_state_saturates_and_does_not_wrap():
    top = limits(integer.CELL_STATE_BITS)[1]
    _, state = cell.lstm(np.full((4, 1), 1 << 40), np.array([top]))
    assert state == top
