"""The golden model: what the accelerator must compute, bit for bit, in plain NumPy."""

from sw.golden.model import run, trace

__all__ = ["run", "trace"]
