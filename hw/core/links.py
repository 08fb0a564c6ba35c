"""The signatures that join the accelerator's units."""

from typing import Any

from amaranth.hdl import signed
from amaranth.lib import data, wiring
from amaranth.lib.wiring import In, Out

from hw import descriptor
from hw.config import Config
from hw.registers import REGION_BITS, WORD_BITS

# The host's access to one memory. `address` counts words and holds still for BUS_LATENCY cycles,
# by the end of which `mapped` and, while `selected`, `read_data` have settled.
BUS_LATENCY = 10
BUS = wiring.Signature(
    {
        "selected": Out(1),
        "address": Out(REGION_BITS - 2),
        "write": Out(1),
        "write_data": Out(WORD_BITS),
        "read_data": In(WORD_BITS),
        "mapped": In(1),
    }
)

# A unit's share of the weight ring: it may `claim` the next block while that is `ready`.
RING = wiring.Signature({"ready": In(1), "claim": Out(1), "release": Out(1)})


def job(config: Config) -> dict[str, wiring.Member]:
    """The ports of a unit that runs descriptors. `descriptor` holds from `start` until `done`."""
    return {"descriptor": In(descriptor.layout(config)), "start": In(1), "done": Out(1)}


def values(config: Config, count: int) -> data.ArrayLayout:
    return data.ArrayLayout(signed(config.bits), count)


def batch(config: Config) -> data.StructLayout:
    """Where a batch's results go."""
    return data.StructLayout(
        {
            "targets": data.ArrayLayout(config.feature_address_bits, config.array.pixels),
            "present": config.array.pixels,
            "channels": range(config.array.pe + 1),
            "scales": range(config.depths.scales),
            "final": 1,
        }
    )


# What the accumulators do with one cycle's sums. Between batches, no bit that ends one is set.
STEP = data.StructLayout(
    dict.fromkeys(["starts_window", "ends_window", "starts_pool", "is_operand", "ends_batch"], 1)
)


def write(config: Config, count: int) -> wiring.Signature:
    """Up to `count` neighbouring feature values, from any address. No bit of `mask`, no write."""
    return wiring.Signature(
        {
            "address": Out(config.feature_address_bits),
            "mask": Out(count),
            "data": Out(values(config, count)),
        }
    )


def read(config: Config) -> wiring.Signature:
    """`config.span` neighbouring feature values, from any address."""
    return wiring.Signature(
        {"address": Out(config.feature_address_bits), "data": In(values(config, config.span))}
    )


def forward(source: Any, sink: Any, *names: str) -> list[Any]:
    """Assignments that pass on the ports of these names, arrays of ports included."""

    def assign(given: Any, taken: Any) -> Any:
        if isinstance(taken, list):
            return [assign(*pair) for pair in zip(given, taken, strict=True)]
        return taken.eq(given)

    return [assign(getattr(source, name), getattr(sink, name)) for name in names]
