"""The one way that the accelerator declares a memory."""

from amaranth.hdl import Shape
from amaranth.lib.memory import Memory


def block_ram(shape: Shape | int, depth: int, contents: str | None = None) -> Memory:
    """A block RAM that loads the file `contents`, if given.

    No result depends on a word read as it is written, so synthesis need not order the two.
    """
    attributes = {"ram_style": "block", "no_rw_check": 1}
    loaded = {"contents": contents} if contents else {}
    return Memory(shape=shape, depth=max(2, depth), init=[], attrs=loaded | attributes)
