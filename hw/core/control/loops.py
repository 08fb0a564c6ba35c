"""Nested counters, which stand in for every address multiplication."""

from typing import Any

from amaranth.hdl import Cat, Const, Module, Shape, Signal, Value
from amaranth.lib import data, wiring
from amaranth.lib.wiring import In, Out


class Loops(wiring.Component):
    """Counts through nested loops, innermost first, one iteration for each `step`.

    After the last iteration it is back at the first, where `clear` also puts it. A level's bit of
    `last` is set on its last iteration, and its bit of `ends` when all inside it are as well.
    """

    def __init__(self, **counts: Value) -> None:
        self._counts = counts
        self._cursors: list[tuple[Signal, Value | int, dict[str, Value | int]]] = []
        levels = data.StructLayout(dict.fromkeys(counts, 1))
        super().__init__({"clear": In(1), "step": In(1), "last": Out(levels), "ends": Out(levels)})

    def cursor(self, name: str, shape: Shape, start: Value | int, **strides: Value | int) -> Signal:
        """A register that holds `start` plus, for each named level, its index times its stride."""
        signal = Signal(shape, name=name, reset_less=True)
        self._cursors.append((signal, start, strides))
        return signal

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        lasts: list[Value] = []
        for level, count in self._counts.items():
            left = Signal(len(count), name=f"{level}_left", reset_less=True)
            last = Signal(name=f"{level}_last", reset_less=True)
            advances = self.step & Cat(lasts, Const(1)).all()
            with m.If(self.clear | (advances & last)):
                m.d.sync += [left.eq(count), last.eq(count == 1)]
            with m.Elif(advances):
                m.d.sync += [left.eq(left - 1), last.eq(left == 2)]
            lasts.append(last)
            m.d.comb += [self.last[level].eq(last), self.ends[level].eq(Cat(lasts).all())]
        for cursor in self._cursors:
            self._track(m, *cursor)
        return m

    def _track(
        self, m: Module, cursor: Signal, start: Value | int, strides: dict[str, Value | int]
    ) -> None:
        # Each level with a stride remembers where its current iteration began. When the loops
        # inside it end, they all take up from there.
        levels = list(self._counts)
        resume: Value | int = start
        for depth in reversed(range(len(levels))):
            level = levels[depth]
            if level not in strides:
                continue
            innermost = not strides.keys() & levels[:depth]
            base = cursor if innermost else Signal.like(cursor, name=f"{cursor.name}_{level}")
            following = Signal.like(cursor, name=f"{cursor.name}_{level}_next")
            inside_ends = self.ends[levels[depth - 1]] if depth else Const(1)
            with m.If(self.ends[level]):
                m.d.comb += following.eq(resume)
            with m.Elif(inside_ends):
                m.d.comb += following.eq(base + strides[level])
            with m.Else():
                m.d.comb += following.eq(base)
            with m.If(self.clear):
                m.d.sync += base.eq(start)
            with m.Elif(self.step):
                m.d.sync += base.eq(following)
            resume = following
