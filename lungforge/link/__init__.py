"""The host's end of the serial link, and an emulated board to talk to."""

from lungforge.link.device import SerialDevice

__all__ = ["SerialDevice"]
