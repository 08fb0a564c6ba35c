"""Which clocks a board can run at: its PLL must make one exactly, and the UART keep time on it."""

from itertools import product
from math import isclose
from typing import NamedTuple

from hw.link.protocol import BAUD
from hw.link.uart import MIN_PERIOD, PERIOD_BITS

BAUD_TOLERANCE = 0.02

# From the data sheets, at the slowest speed grade: the phase detector's and the VCO's range in
# MHz, and the largest multiplier.
_PLL_LIMITS = {
    "xc7": ((10, 450), (600, 1200), 64),
    "xcup": ((10, 450), (800, 1600), 128),
    "ecp5": ((10, 400), (400, 800), 128),
}
_MAX_DIVIDER = 128


class Ratio(NamedTuple):
    """The VCO runs at oscillator / `pre` * `multiply`, and the clock at VCO / `post`."""

    pre: int
    multiply: int
    post: int


class Synthesizer(NamedTuple):
    """A family's PLL, fed by an oscillator."""

    family: str
    oscillator_mhz: float

    def ratio(self, mhz: float) -> Ratio | None:
        """Settings that give exactly `mhz`. The fastest phase detector has the least jitter."""
        detector, vco, most = _PLL_LIMITS[self.family]
        for pre, multiply in product(range(1, 33), range(most, 1, -1)):
            reference = self.oscillator_mhz / pre
            fast = reference * multiply
            post = round(fast / mhz)
            in_range = detector[0] <= reference <= detector[1] and vco[0] <= fast <= vco[1]
            if in_range and 1 <= post <= _MAX_DIVIDER and isclose(fast / post, mhz):
                return Ratio(pre, multiply, post)
        return None

    def can_run_at(self, mhz: float) -> bool:
        return bool(bit_period(mhz) and (mhz == self.oscillator_mhz or self.ratio(mhz)))

    def fastest_below(self, limit: float) -> int | None:
        """The highest whole frequency up to `limit` MHz that will do."""
        highest = min(int(limit), 2**PERIOD_BITS)
        return next((mhz for mhz in range(highest, 0, -1) if self.can_run_at(mhz)), None)


def bit_period(mhz: float) -> int | None:
    """The UART's bit in cycles, if the clock can keep to the baud rate."""
    exact = mhz * 1e6 / BAUD
    period = round(exact)
    usable = MIN_PERIOD <= period < 2**PERIOD_BITS and abs(period / exact - 1) <= BAUD_TOLERANCE
    return period if usable else None
