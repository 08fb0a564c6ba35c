"""The host link in gateware: UART, frames with a CRC, and a bridge to the core's AXI ports."""
