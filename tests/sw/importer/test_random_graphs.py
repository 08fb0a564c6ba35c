"""Seeded random graphs, heavy in layout changes, against ONNX Runtime."""

import math

import numpy as np
import pytest

from tests.sw.importer.models import agree_on, model


class RandomGraph:
    """Each method named after an operator adds one, if it suits the tensor that it is given."""

    def __init__(self, seed):
        self.random = np.random.default_rng(seed)
        shape = (1, *self.integers(1, 7, self.pick([1, 2, 2, 3, 3, 3])))
        self.shapes, self.tensors, self.nodes = {"x": shape}, {"x": shape}, []
        steps = [name for name in dir(self) if name.startswith("add_")]
        wanted = self.random.integers(2, 14)
        while len(self.nodes) < wanted:
            name = self.pick(list(self.shapes)[-self.pick([1, 1, 1, 3]) :])
            getattr(self, self.pick(steps))(name, self.shapes[name])
        names = list(self.shapes)[1:]
        outputs = dict.fromkeys([names[-1], self.pick(names[-1:] * 8 + names)])
        self.model = model(
            ";".join(self.nodes), outputs=" ".join(outputs), opset=19, **self.tensors
        )

    def pick(self, options):
        return options[self.random.integers(len(options))]

    def integers(self, low, high, count):
        return self.random.integers(low, high, count).tolist()

    def constant(self, value):
        self.tensors[name := f"k{len(self.tensors)}"] = value
        return name

    def normal(self, shape):
        return self.constant(self.random.normal(size=shape))

    def node(self, operator, inputs, shape):
        if math.prod(shape) < 3000 and len(shape) < 7:
            self.shapes[name := f"t{len(self.nodes)}"] = tuple(map(int, shape))
            self.nodes.append(f"{name}={operator}({','.join(inputs)})")

    def along(self, shape, size):
        axis = int(self.random.integers(len(shape)))
        return axis, (*shape[:axis], size(axis), *shape[axis + 1 :])

    def add_transpose(self, x, shape):
        order = self.random.permutation(len(shape)).tolist()
        self.node(f"Transpose<perm={order}>", [x], [shape[axis] for axis in order])

    def add_reshape(self, x, shape):
        rest, sizes = math.prod(shape), [1]
        for _ in range(self.random.integers(3)):
            sizes.append(self.pick([n for n in range(1, rest + 1) if rest % n == 0]))
            rest //= sizes[-1]
        self.node("Reshape", [x, self.constant([*sizes, -1])], [*sizes, rest])

    def add_slice(self, x, shape):
        start, end, step = *self.integers(-3, 7, 2), self.pick([1, 1, 2, -1, -2])
        axis, result = self.along(shape, lambda a: len(range(shape[a])[start:end:step]))
        if result[axis] and start >= -shape[axis]:
            self.node("Slice", [x, *(self.constant([n]) for n in (start, end, axis, step))], result)

    def add_gather(self, x, shape):
        axis, result = self.along(shape, lambda a: self.pick([1, 2, 5]))
        indices = self.integers(-shape[axis], shape[axis], result[axis])
        self.node(f"Gather<axis={axis}>", [x, self.constant(indices)], result)

    def add_tile(self, x, shape):
        repeats = [1, *self.integers(1, 3, len(shape) - 1)]
        self.node("Tile", [x, self.constant(repeats)], np.multiply(shape, repeats))

    def add_pad(self, x, shape):
        mode = self.pick(["constant", "constant", "edge", "reflect"])
        pads = np.array([[0, *self.integers(0, 3, len(shape) - 1)] for _ in range(2)])
        pads[:, 1] *= self.pick([0, 0, 1])
        pads = np.minimum(pads, np.subtract(shape, 1)) if mode == "reflect" else pads
        inputs = [x, self.constant(pads.ravel()), self.constant(self.pick([0.0, 0.0, 0.5]))]
        self.node(f'Pad<mode="{mode}">', inputs, pads.sum(0) + shape)

    def add_concat(self, x, shape):
        axis, blank = self.along(shape, lambda a: 0)
        shapes = self.shapes | {self.normal(shape): shape}
        fitting = [n for n, s in shapes.items() if (*s[:axis], 0, *s[axis + 1 :]) == blank and s]
        pieces = self.random.permutation([x, self.pick(fitting)]).tolist()
        if all(len(shapes[piece]) == len(shape) for piece in pieces):
            total = sum(shapes[piece][axis] for piece in pieces)
            self.node(f"Concat<axis={axis}>", pieces, (*shape[:axis], total, *shape[axis + 1 :]))

    def add_reduce(self, x, shape):
        axes = sorted(set(self.integers(1, len(shape), 2)))
        operator = self.pick(["ReduceMean", "ReduceMax", "ReduceSum", "ReduceMin"])
        result = [1 if axis in axes else size for axis, size in enumerate(shape)]
        self.node(operator, [x, self.constant(axes)], result)

    def add_activation(self, x, shape):
        self.node(self.pick(["Relu", "Relu", "Tanh", "Neg", "LeakyRelu"]), [x], shape)

    def add_constant_arithmetic(self, x, shape):
        sizes = [self.pick([1, size]) for size in shape][self.random.integers(len(shape) + 1) :]
        inputs = self.random.permutation([x, self.normal(sizes)]).tolist()
        self.node(self.pick(["Add", "Sub", "Mul", "Max"]), inputs, shape)

    def add_tensor_arithmetic(self, x, shape):
        def fits(other):
            return all(
                a == b or 1 in (a, b) for a, b in zip(shape[::-1], other[::-1], strict=False)
            )

        y = self.pick([name for name, other in self.shapes.items() if fits(other)])
        inputs = self.random.permutation([x, y]).tolist()
        result = np.broadcast_shapes(shape, self.shapes[y])
        self.node(self.pick(["Add", "Add", "Sub", "Mul", "Min"]), inputs, result)

    def add_normalization(self, x, shape):
        gain, variance = (self.constant(self.random.uniform(0.5, 2, shape[1])) for _ in range(2))
        inputs = [x, gain, self.normal(shape[1]), self.normal(shape[1]), variance]
        self.node("BatchNormalization", inputs, shape)

    def add_dense(self, x, shape):
        outputs = self.pick([shape[-1], 3])
        self.node("MatMul", [x, self.constant((shape[-1], outputs))], (*shape[:-1], outputs))

    def window(self, shape):
        rank = len(shape) - 2
        kernel = np.minimum(self.integers(1, 4, rank), shape[2:])
        pads = np.minimum(self.random.integers(0, 2, (2, rank)), kernel - 1)
        strides = [self.pick([1, 1, 2]) for _ in range(rank)]
        sizes = (shape[2:] + pads.sum(0) - kernel) // strides + 1
        text = f"kernel_shape={kernel.tolist()}, pads={pads.ravel().tolist()}, strides={strides}"
        return kernel.tolist(), text, sizes

    def add_conv(self, x, shape):
        if len(shape) == 3 or (len(shape) == 4 and shape[0] == 1):
            kernel, text, sizes = self.window(shape)
            groups, outputs = self.pick([(1, 1), (1, 3), (1, shape[1]), (shape[1], shape[1])])
            weights = self.constant((outputs, shape[1] // groups, *kernel))
            inputs = [x, weights, self.normal(outputs)]
            self.node(f"Conv<{text}, group={groups}>", inputs, (shape[0], outputs, *sizes))

    add_another_conv = add_conv

    def add_pool(self, x, shape):
        if len(shape) == 3 or (len(shape) == 4 and shape[0] == 1):
            _, text, sizes = self.window(shape)
            self.node(f"{self.pick(['Max', 'Average'])}Pool<{text}>", [x], (*shape[:2], *sizes))


@pytest.mark.parametrize("first", range(0, 400, 100))
def test_random_graphs(first, tmp_path):
    for seed in range(first, first + 100):
        graph = RandomGraph(seed)
        try:
            agree_on(graph.model, tmp_path, golden=False, least=70)
        except Exception as error:
            error.add_note(f"seed {seed}: {graph.nodes}")
            raise
