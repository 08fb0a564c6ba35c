"""One roomy compiled design, into which many programs are loaded."""

from contextlib import contextmanager

import numpy as np

from codegen import rtl
from codegen.binary import link
from codegen.program import sizing
from codegen.program.instructions import lay_out
from codegen.schedule import tiling
from codegen.schedule.scheduler import schedule
from codegen.schedule.stages import fuse
from hw.config import Array, Config, Depths, Unit
from sim.diagnose import first_mismatch
from sim.driver import Driver
from sim.simulator import simulate
from tests.networks import random_network


def roomy(pe, lanes, pixels, drain, bits, *, ring=0, log_bits=None, dsp_bits=25, units=tuple(Unit)):
    return Config(
        array=Array(pe=pe, lanes=lanes, pixels=pixels, drain=drain),
        bits=bits,
        log_bits=log_bits,
        accumulator_bits=2 * bits + 13,
        index_bits=19,
        dsp_bits=dsp_bits,
        numbers=sizing.NUMBERS,
        units=frozenset(units),
        depths=Depths(
            program=8192,
            weights=16384,
            scales=8192,
            features=32768,
            tables=4096,
            states=16,
            ring=ring,
        ),
    )


def compile_for(config, graph, tile=None):
    """The graph as a binary, or None if it needs more than `config`. `tile` picks a section."""
    stages = fuse(graph)
    sections = list(tiling.sections(graph, stages)) if tile is not None else []
    section = sections[-1 - tile % min(2, len(sections))] if sections else None
    lines = section.lines_within(graph, 16 << tile % 4) if section else 0
    program = lay_out(
        schedule(graph, stages, section, lines), config.array, streaming=config.streams_weights
    )
    return None if sizing.shortfalls(graph, program, config) else link(graph, program, config)


def cases(config, count, first_seed=0, **options):
    """`count` (seed, binary, inputs, expected) that fit `config`; every third is tiled."""
    seed = first_seed
    while count:
        seed += 1
        long = seed % 3 == 0
        graph, inputs, expected = random_network(
            seed, config.bits, config.log_bits, long=long, **options
        )
        if binary := compile_for(config, graph, seed // 3 if long else None):
            count -= 1
            yield seed, binary, inputs, expected


@contextmanager
def started(folder, config, engine="native"):
    """A simulator of `config`, holding some first program."""
    _, binary, _, _ = next(cases(config, 1, kinds=["conv"]))
    rtl.write(folder, config, binary.images)
    with simulate(folder, config, engine) as simulator:
        simulator.patience = 1 << 22
        yield simulator


def load(simulator, binary, check=False):
    """Load the rows that the binary uses: the memories are far larger than any one program."""
    driver = Driver(simulator, binary)
    runs = binary.contents
    last_used = {address >> 24: address for address, words in runs.items() if any(words)}
    spare = 4 * 4096  # Rows of zero weights may follow the last that holds anything.
    used = {
        address: words[: np.flatnonzero([1, *words])[-1] + spare // 4]
        for address, words in runs.items()
        if address <= last_used.get(address >> 24, address & ~0xFFFFFF) + spare
    }
    driver.load(used, check=check)
    if binary.images.dram:
        simulator.fill_dram(binary.images.dram)
    return driver


def sample(tensors, index):
    return {name: x[index : index + 1] for name, x in tensors.items()}


def check(driver, inputs, expected, index=0, label=""):
    """Run one sample, compare every output, and return the cycles."""
    found, cycles = driver.infer(sample(inputs, index))
    if any((found[name] != x).any() for name, x in sample(expected, index).items()):
        where = first_mismatch(driver.device, driver.binary, sample(inputs, index))
        raise AssertionError(f"{label}: {where}")
    return cycles
