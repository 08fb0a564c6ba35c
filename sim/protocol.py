"""How the host drives either simulation engine, over a pair of pipes, in 32-bit words.

A request is its code, an argument, a count and then, if it carries any, that many words. The answer
is a flag that is 1 for success, a count, and that many words.
"""

from enum import IntEnum

PIPES = "LUNGFORGE_PIPES"  # The variable that holds the two file descriptors, requests first.
WAVES = "LUNGFORGE_WAVES"

# DRAM holds only the weights, from here on; a read of anything else is answered with SLVERR.
DRAM_BASE = 0x1_8000_3000
# An AXI4-Lite access that takes longer than this has hung.
ACCESS_CYCLES = 10_000


class Request(IntEnum):
    READ = 0  # `count` words from the address in the argument
    WRITE = 1  # the words, to the address in the argument
    FEED = 2  # queue the words as one input packet
    COLLECT = 3  # run until an output packet is whole, for at most the argument's cycles
    WAIT = 4  # run for the argument's cycles
    RESET = 5  # pulse the reset, and forget packets and bursts in flight
    STALL = 6  # idle every channel at random, `count` times in 100, seeded by the argument
    DRAM = 7  # the words become the contents of DRAM


CARRY_WORDS = (Request.WRITE, Request.FEED, Request.DRAM)
