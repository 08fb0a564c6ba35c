"""A compiled model: all that a host needs to run it on hardware of one configuration."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from codegen.estimate import cycles
from codegen.program.images import Images, assemble
from codegen.program.instructions import Instruction, Program
from codegen.schedule.jobs import Block, Compute, Packet, Pair
from hw import rows
from hw.config import Config
from hw.descriptor import GATES, Sink
from hw.registers import WORD_BYTES, Region
from sw.graph.evaluate import Tensors
from sw.graph.integer import IntegerGraph


class Walk(NamedTuple):
    """Where a descriptor's positions lie, in memory or in a tensor, on each pass of its loop."""

    start: int
    strides: Pair
    advance: int

    def starts(self, positions: Pair, passes_done: int) -> np.ndarray:
        down, across = np.indices(positions).reshape(2, -1)
        offsets = down * self.strides[0] + across * self.strides[1]
        return self.start + passes_done * self.advance + offsets


class Probe(NamedTuple):
    """What one descriptor leaves in the feature memory, and which part of `tensor` that is."""

    layer: str
    tensor: str
    positions: Pair
    channels: int
    memory: Walk
    elements: Walk


class Loop(NamedTuple):
    """A probe, if there is anything to see, for each descriptor of a loop."""

    passes: int
    probes: list[Probe | None]


@dataclass(frozen=True, eq=False, kw_only=True)
class Binary:
    """`cycles` is predicted."""

    graph: IntegerGraph
    config: Config
    images: Images
    inputs: tuple[Packet, ...]
    outputs: tuple[Packet, ...]
    loops: list[Loop]
    cycles: int

    @property
    def content_tag(self) -> int:
        return self.images.tag

    @property
    def contents(self) -> dict[int, list[int]]:
        """The words of every on-chip memory but the weight ring, in runs by byte address."""
        runs = {}
        for region, geometry in rows.geometries(self.config).items():
            first = self.config.depths.ring if region is Region.WEIGHTS else 0
            words = self.images.memories[region][first:]
            if geometry.slices == 1 << geometry.slice_bits:
                runs[geometry.address(first)] = words.ravel().tolist()
            else:
                runs |= {geometry.address(i): row for i, row in enumerate(words.tolist(), first)}
        return {address: words for address, words in runs.items() if words}

    @property
    def reply_bytes(self) -> int:
        return sum(self._bytes(packet) for packet in self.outputs)

    def pack(self, tensors: Mapping[str, np.ndarray]) -> bytes:
        """One sample's integer input tensors as the input packet. Each starts on a new beat."""
        parts = []
        for packet in self.inputs:
            values = tensors[packet.tensor].reshape(self.graph.shapes[packet.tensor])
            values = values.swapaxes(0, 1) if packet.transposed else values
            parts.append(values.astype(self._slot).tobytes().ljust(self._bytes(packet), b"\0"))
        return b"".join(parts)

    def unpack(self, reply: bytes) -> Tensors:
        """The output packet as integer tensors, each (1, height, width, channels)."""
        tensors, offset = {}, 0
        for packet in self.outputs:
            shape = self.graph.shapes[packet.tensor]
            values = np.frombuffer(reply, self._slot, shape.size, offset)
            tensors[packet.tensor] = values.astype(np.int64).reshape(1, *shape)
            offset += self._bytes(packet)
        return tensors

    def steps(self) -> Iterator[tuple[Probe | None, int]]:
        """Each descriptor as it runs, with the passes that its loop has already made."""
        for loop in self.loops:
            for passes_done in range(loop.passes):
                yield from ((probe, passes_done) for probe in loop.probes)

    @property
    def _slot(self) -> np.dtype:
        return np.dtype(f"<i{self.config.slot_bits // 8}")

    def _bytes(self, packet: Packet) -> int:
        return -(-self.graph.shapes[packet.tensor].size // self.config.slots) * WORD_BYTES


def link(graph: IntegerGraph, program: Program, config: Config) -> Binary:
    loops = [Loop(1, [None])] if program.streamed else []
    for block, instructions in program.blocks:
        loops.append(Loop(block.passes, [_probe(block, each) for each in instructions]))
    return Binary(
        graph=graph,
        config=config,
        images=assemble(program, config),
        inputs=program.schedule.inputs,
        outputs=program.schedule.outputs,
        loops=loops,
        cycles=cycles.total(program, config),
    )


def _probe(block: Block, instruction: Instruction) -> Probe | None:
    job, part, counts = instruction.job, instruction.part, instruction.timing
    if not (isinstance(job, Compute) and job.result and part and counts):
        return None
    moves = job.target.buffer in block.moving
    tensor, element, strides = job.result
    # A layer inside a tiled section stays put in memory while it moves on through its tensor.
    advance = block.result_advances.get(tensor, 0)
    return Probe(
        job.layer,
        tensor,
        job.positions,
        counts.channels // (GATES if job.arithmetic.sink in (Sink.LSTM, Sink.GRU) else 1),
        Walk(instruction.fields["target"], job.target.strides, block.advance * moves),
        Walk(element + part.number * counts.channels, strides, advance),
    )
