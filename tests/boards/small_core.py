from codegen.binary import link
from codegen.program import sizing
from codegen.program.instructions import lay_out
from codegen.schedule.scheduler import schedules
from hw.config import Array
from sw.graph import Window
from tests.networks import Network


def small_core(*, streaming):
    """Two convolutions at 8 bits, compiled for four multipliers in two DSPs; and inputs."""
    network = Network(seed=0, bits=8, samples=8)
    hidden = network.conv(network.input(4, 5, 3), 5, window=(Window((2, 2)), (3, 4)))
    network.conv(hidden, 4, window=(Window(), (3, 4)))
    graph = network.graph(hidden)
    array = Array(pe=2, lanes=2, pixels=1, drain=1)
    program = lay_out(next(iter(schedules(graph))), array, streaming=streaming)
    return link(graph, program, sizing.smallest(graph, program, dsp_bits=25)), network.inputs
