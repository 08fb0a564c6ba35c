"""A function of one value, read from a table and interpolated between its knots."""

from typing import Any

from amaranth.hdl import Cat, Module, signed
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from hw import rows
from hw.core.memory.rows import RowMemory
from hw.core.pipeline import delay, register, round_shift, wrap


class Lookup(wiring.Component):
    """Sends out the `index` of `x`'s knot, expects that `knot` as a RowMemory would give it, and
    has `y` ready `latency` cycles after `x`."""

    def __init__(self, *, x_bits: int, y_bits: int, index_bits: int) -> None:
        self._places = x_bits - index_bits
        super().__init__(
            {
                "x": In(signed(x_bits)),
                "index": Out(index_bits),
                "knot": In(rows.knot_row(y_bits, interpolates=self._places > 0)),
                "y": Out(signed(y_bits)),
            }
        )

    @staticmethod
    def latency(*, interpolates: bool) -> int:
        return RowMemory.LATENCY + (3 if interpolates else 0)

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        m.d.comb += self.index.eq(Cat(self.x[self._places : -1], ~self.x[-1]))
        if not self._places:
            m.d.comb += self.y.eq(self.knot.value)
            return m

        fraction = delay(m, self.x[: self._places], RowMemory.LATENCY + 1, "fraction")
        slope = register(m, self.knot.next - self.knot.value, "slope")
        rise = register(m, slope * fraction, "rise")
        value = delay(m, self.knot.value, 2, "value") + round_shift(rise, self._places)
        m.d.comb += self.y.eq(register(m, wrap(value, len(self.y)), "interpolated"))
        return m
